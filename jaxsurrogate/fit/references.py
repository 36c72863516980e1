"""The sources that `Fit.methods` may cite. The manual's list has each of them, in these words."""

REFERENCES = {
    "Bell and McCaffrey, 2002": (
        "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression "
        "with multi-stage samples. Survey Methodology 28, 169–181."
    ),
    "Breslow et al., 2009": (
        "Breslow NE, Lumley T, Ballantyne CM, Chambless LE, Kulich M (2009). Improved "
        "Horvitz–Thompson estimation of model parameters from two-phase stratified samples: "
        "applications in epidemiology. Statistics in Biosciences 1, 32–49."
    ),
    "Chernozhukov et al., 2018": (
        "Chernozhukov V, Chetverikov D, Demirer M, Duflo E, Hansen C, Newey W, Robins J (2018). "
        "Double/debiased machine learning for treatment and structural parameters. The "
        "Econometrics Journal 21, C1–C68."
    ),
    "Cox, 1972": (
        "Cox DR (1972). Regression models and life-tables. Journal of the Royal Statistical "
        "Society B 34, 187–202."
    ),
    "Deville and Särndal, 1992": (
        "Deville JC, Särndal CE (1992). Calibration estimators in survey sampling. Journal of the"
        " American Statistical Association 87, 376–382."
    ),
    "DiCiccio and Efron, 1992": (
        "DiCiccio T, Efron B (1992). More accurate confidence intervals in exponential families. "
        "Biometrika 79, 231–245."
    ),
    "Efron, 1987": (
        "Efron B (1987). Better bootstrap confidence intervals. Journal of the American "
        "Statistical Association 82, 171–185."
    ),
    "Efron and Tibshirani, 1993": (
        "Efron B, Tibshirani RJ (1993). An Introduction to the Bootstrap. Chapman and Hall."
    ),
    "Fieller, 1954": (
        "Fieller EC (1954). Some problems in interval estimation. Journal of the Royal "
        "Statistical Society B 16, 175–185."
    ),
    "Imbens and Kolesár, 2016": (
        "Imbens GW, Kolesár M (2016). Robust standard errors in small samples: some practical "
        "advice. Review of Economics and Statistics 98, 701–712."
    ),
    "Ionides, 2008": (
        "Ionides EL (2008). Truncated importance sampling. Journal of Computational and Graphical"
        " Statistics 17, 295–311."
    ),
    "Kaplan and Meier, 1958": (
        "Kaplan EL, Meier P (1958). Nonparametric estimation from incomplete observations. "
        "Journal of the American Statistical Association 53, 457–481."
    ),
    "Lin, 2013": (
        "Lin W (2013). Agnostic notes on regression adjustments to experimental data: reexamining"
        " Freedman's critique. Annals of Applied Statistics 7, 295–318."
    ),
    "Parast et al., 2017": (
        "Parast L, Cai T, Tian L (2017). Evaluating surrogate marker information using censored "
        "data. Statistics in Medicine 36, 1767–1782."
    ),
    "Parast et al., 2016": (
        "Parast L, McDermott M, Tian L (2016). Robust estimation of the proportion of treatment "
        "effect explained by surrogate marker information. Statistics in Medicine 35, 1637–1653."
    ),
    "Robins and Finkelstein, 2000": (
        "Robins JM, Finkelstein DM (2000). Correcting for noncompliance and dependent censoring "
        "in an AIDS clinical trial with inverse probability of censoring weighted (IPCW) log-rank"
        " tests. Biometrics 56, 779–788."
    ),
    "Robins and Rotnitzky, 1992": (
        "Robins JM, Rotnitzky A (1992). Recovery of information and adjustment for dependent "
        "censoring using surrogate markers. In AIDS Epidemiology: Methodological Issues, 297–331."
    ),
    "Royston and Parmar, 2013": (
        "Royston P, Parmar MKB (2013). Restricted mean survival time: an alternative to the "
        "hazard ratio for the design and analysis of randomized trials with a time-to-event "
        "outcome. BMC Medical Research Methodology 13, 152."
    ),
    "Rubin, 1976": ("Rubin DB (1976). Inference and missing data. Biometrika 63, 581–592."),
    "Scott, 1992": (
        "Scott DW (1992). Multivariate Density Estimation: Theory, Practice, and Visualization. "
        "Wiley."
    ),
    "Wang et al., 2022": (
        "Wang X, Parast L, Tian L, Cai T (2022). Towards optimal use of surrogate markers to "
        "improve power. arXiv:2209.08414."
    ),
}
