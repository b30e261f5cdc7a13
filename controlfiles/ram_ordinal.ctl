$PROBLEM Ratings and yes/no answers: does worry spoil sleep?
; Each item is a normal response cut by thresholds. The data are simulated.
; The ratio says how much more worry is as bad for sleep as shift work.
$DATA ../data/ratings.csv
$RAM ORDERED=ALL
  worry =~ worry1 + worry2 + worry3 + worry4
  sleep =~ sleep1 + sleep2 + sleep3 + sleep4
  sleep ~ a*worry + b*shifts
  ratio := b/a
$ESTIMATION METHOD=WLSMV
$COVARIANCE
