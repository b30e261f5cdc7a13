$PROBLEM Ratings and yes/no answers: does worry spoil sleep?
; Each item is a normal response cut by thresholds. The data are simulated: worry falls with age,
; and sleep is worse with worry and with shift work.
$DATA ../data/ratings.csv
$RAM ORDERED=ALL
  worry =~ worry1 + worry2 + worry3 + worry4
  sleep =~ sleep1 + sleep2 + sleep3 + sleep4
  worry ~ a*age
  sleep ~ b*worry + shifts
  indirect := a*b
$ESTIMATION METHOD=WLSMV
$COVARIANCE
