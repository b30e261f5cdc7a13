$PROBLEM Do three factors mean the same in two schools?
; `nlmestep invariance` fits this model with ever more equal groups, and tests each step.
; Equal intercepts are rejected. PARTIAL=(x3~1, x7~1) on the $RAM line frees the two at fault.
$DATA ../data/holzinger.csv
$RAM GROUP=school
  visual  =~ x1 + x2 + x3
  textual =~ x4 + x5 + x6
  speed   =~ x7 + x8 + x9
$ESTIMATION METHOD=ML
$COVARIANCE
