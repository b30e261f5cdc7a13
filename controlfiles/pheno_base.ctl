$PROBLEM Phenobarbital in newborns, without covariates: a start for `suggest` and `covariates`
$INPUT ID TIME AMT WGT APGR DV
$DATA ../data/pheno.csv IGNORE=@
$SUBROUTINES ADVAN1 TRANS2
$PK
  TVCL = THETA(1)
  TVV  = THETA(2)
  CL = TVCL*EXP(ETA(1))
  V  = TVV*EXP(ETA(2))
  S1 = V
$ERROR
  IPRED = F
  Y = IPRED*(1 + EPS(1))
$THETA
  (0, 0.005)  ; CL (L/h)
  (0, 1)      ; V (L)
$OMEGA
  0.1  ; IIV_CL
  0.1  ; IIV_V
$SIGMA
  0.02  ; PROPORTIONAL
$ESTIMATION METHOD=COND INTERACTION
$COVARIANCE
