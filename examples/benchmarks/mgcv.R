# mgcv's side of the benchmarks. Usage: Rscript mgcv.R MODEL SCALE INPUT.csv OUTPUT.csv REGION...
# Fits the rows flagged `train`, writes predictors for all rows, and prints the seconds spent fitting.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
model <- arguments[1]
table <- read.csv(arguments[3], stringsAsFactors = TRUE, check.names = FALSE)

us_mean <- y ~ t + daytype + lag + s(doy, k = 20, bs = "cr") + s(tod, k = 20, bs = "cr") +
  s(temp, k = 20, bs = "cr") + s(temp24, k = 20, bs = "cr") + s(temps, k = 20, bs = "cr") +
  s(tod, by = daytype, k = 20, bs = "cr") + ti(temp, tod, k = c(5, 5)) +
  ti(temp24, tod, k = c(5, 5)) + ti(doy, tod, k = c(10, 10))
paper_mean <- y ~ t + I(t^2) + daytype + shol + lag + wsp10 + s(doy, k = 20, bs = "ad") +
  s(tod, k = 35, bs = "cr") + s(n2ex, k = 10, bs = "cr") + s(temp, k = 35, bs = "cr") +
  s(temps, k = 35, bs = "cr") + s(root_rain, k = 10, bs = "cr") +
  s(wsp100, by = wcap, k = 20, bs = "cr") + s(irr, k = 5, bs = "cr") +
  s(tod, by = daytype, k = 30, bs = "cr") + s(tod, by = shol, k = 20, bs = "cr") +
  te(n2ex, tod, k = c(5, 5)) + te(temp, tod, k = c(5, 5)) + te(root_rain, tod, k = c(5, 5)) +
  te(doy, tod, k = c(10, 10))
new_york_mean <- y ~ offset(forecast) + s(forecast, k = 5, bs = "cr") + dow + s(tod, bs = "cr")
scale <- as.formula(paste("~", arguments[2]))

fit <- switch(model,
  us_mean = function(d) bam(us_mean, data = d, discrete = TRUE, nthreads = 2),
  paper_mean = function(d) bam(paper_mean, data = d, discrete = TRUE, nthreads = 2),
  new_york_mean = function(d) bam(new_york_mean, data = d, nthreads = 2),
  gaulss = function(d) gam(list(y ~ 1, scale), data = d, family = gaulss(), optimizer = "efs"),
  shash = function(d) gam(list(y ~ 1, scale, ~1, ~1), data = d, family = shash(), optimizer = "efs")
)

seconds <- 0
columns <- list()
for (region in arguments[-(1:4)]) {
  suffix <- paste0("_", region)
  own <- table[endsWith(names(table), suffix)]
  names(own) <- sub(suffix, "", names(own), fixed = TRUE)
  d <- cbind(table[!grepl("_", names(table))], own)
  d$y <- table[[region]]
  if (!is.null(d$rain)) d$root_rain <- sqrt(d$rain)
  train <- d[d$train == 1, ]
  seconds <- seconds + system.time(fitted <- fit(train))[["elapsed"]]
  eta <- as.matrix(predict(fitted, d))
  if (ncol(eta) > 1) eta[, 2] <- log(exp(eta[, 2]) + 0.01)  # mgcv's floor under the scale
  parameters <- c("location", "scale", "skew", "kurtosis")[seq_len(ncol(eta))]
  columns[paste0(parameters, "_", region)] <- as.data.frame(eta)
}
write.csv(data.frame(columns, check.names = FALSE), arguments[4], row.names = FALSE)
cat(seconds)
