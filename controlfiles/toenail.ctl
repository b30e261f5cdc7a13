$PROBLEM Toenail infection: a binary outcome with a large variance between patients
; Each patient's few 0s and 1s say little about their eta, so Laplace's approximation is poor.
; It gives an intercept of -2.52 (try --method laplace), and the exact likelihood gives -1.62.
$INPUT ID TIME TRT DV
$DATA ../data/toenail.csv IGNORE=@
$PRED
  SLOPE = THETA(3) + THETA(4)*TRT
  ODDS  = EXP(THETA(1) + THETA(2)*TRT + SLOPE*TIME + ETA(1))
  Y     = (DV*ODDS + 1 - DV)/(1 + ODDS)
$THETA
  -1    ; INTERCEPT
  -0.1  ; TERBINAFINE
  -0.1  ; MONTH
  -0.1  ; TERBINAFINE_MONTH
$OMEGA
  4     ; PATIENT
$ESTIMATION METHOD=EXACT LIKELIHOOD
$COVARIANCE MATRIX=R
