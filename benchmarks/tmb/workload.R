# Fit the 12 members of the SMOM reference set in TMB, with 95% limits for all 18 parameters.
# against_tmb.py runs this in a copy of the folder. With the argument "compile", it only compiles.
suppressMessages({ library(TMB); library(jsonlite) })
seconds <- function(job) system.time(job)[["elapsed"]]
if (identical(commandArgs(TRUE), "compile")) {
  write_json(seconds(compile("smom1_tmb.cpp", flags = "-O3", framework = "TMBad")), "out.json")
  quit()
}
dyn.load(dynlib("smom1_tmb"))
members <- fromJSON("members.json", simplifyDataFrame = FALSE)
lower <- c(rep(0.01, 3), rep(-3, 15))
upper <- c(rep(0.99, 3), rep(4, 15))

ways <- list(
  tmbprofile = function(objective, i, range, estimate, error) {
    confint(tmbprofile(objective, i, trace = FALSE, parm.range = range))
  },
  # Its range is measured from the estimate. This is its default range, cut off at the bounds.
  tmbroot = function(objective, i, range, estimate, error) {
    reach <- pmin(abs(range - estimate), 7 * error, na.rm = TRUE)
    tmbroot(objective, i, parm.range = c(-1, 1) * reach)
  }
)

run <- function(limits_of) {
  nll <- limits <- c()
  elapsed <- seconds(for (data in members) {
    start <- list(h = rep(0.5, 3), log_fish = rep(0.8, 15))
    objective <- MakeADFun(data, start, DLL = "smom1_tmb", silent = TRUE)
    fit <- nlminb(objective$par, objective$fn, objective$gr, lower = lower, upper = upper)
    nll <- c(nll, fit$objective)
    # The parameters are uncorrelated, so this is exact, and works where the Hessian is singular.
    errors <- suppressWarnings(sqrt(1 / diag(objective$he(fit$par))))
    for (i in seq_along(lower)) {
      found <- tryCatch(
        suppressWarnings(limits_of(objective, i, c(lower[i], upper[i]), fit$par[i], errors[i])),
        error = function(problem) c(NA, NA)
      )
      limits <- c(limits, ifelse(found >= lower[i] & found <= upper[i], found, NA))
    }
  })
  list(seconds = elapsed, nll = nll, limits = sum(!is.na(limits)))
}
write_json(lapply(ways, run), "out.json", auto_unbox = TRUE, digits = NA)
