# Writes simulated data and mgcv's fits to it. From this folder: Rscript make_cases.R
# The stored files came from R 4.2.2 and mgcv 1.8-41.
suppressMessages(library(mgcv))
set.seed(1)
n <- 500
d <- data.frame(x = round(runif(n), 4), z = round(rnorm(n), 3), w = round(rexp(n) + 0.1, 3),
                hour = sample(0:23, n, TRUE), g = factor(sample(c("a", "b", "c"), n, TRUE)))
level <- as.integer(d$g)
d$y <- with(d, round(sin(6 * x) * (1 + level / 3) + 0.3 * z^2 + x * z + cos(hour * pi / 12) +
                       0.4 * w * x + level + rnorm(n, sd = 0.4), 4))
d$bump <- with(d, round(3 * exp(-((x - 0.7) / 0.04)^2) + x + rnorm(n, sd = 0.2), 4))
d$spread <- with(d, round(sin(6 * x) + exp(0.5 * sin(2 * z) - 0.5) * rnorm(n), 4))
d$skewed <- with(d, round(sin(6 * x) + exp(0.4 * sin(2 * z)) * sinh((asinh(rnorm(n)) + 0.4) / 0.8), 4))
write.csv(d, "data.csv", row.names = FALSE, quote = FALSE)

# The last two rows lie outside the training range of x.
new <- d[1:40, ]
new$x[39:40] <- c(-0.3, 1.3)
write.csv(new, "new.csv", row.names = FALSE, quote = FALSE)

reml <- function(formula, ...) gam(formula, data = d, method = "REML", ...)
means <- list(
  cr = reml(y ~ s(x, bs = "cr") + s(z, bs = "cr", k = 7)),
  cc = reml(y ~ s(hour, bs = "cc", k = 8), knots = list(hour = c(0, 24))),
  cc_range = reml(y ~ s(hour, bs = "cc", k = 8)),
  ps = reml(y ~ s(x, bs = "ps", k = 15)),
  ad = reml(bump ~ s(x, bs = "ad", k = 40)),
  numeric_by = reml(y ~ s(x, by = w, bs = "cr")),
  factor_by = reml(y ~ g + s(x, by = g, bs = "cr")),
  te = reml(y ~ te(x, z, k = c(6, 5))),
  te_mixed = reml(y ~ te(x, hour, bs = c("ps", "cc"), k = c(7, 6)), knots = list(hour = c(0, 24))),
  te_by = reml(y ~ g + te(x, z, k = c(5, 4), by = g)),
  ti = reml(y ~ s(x, bs = "cr") + s(z, bs = "cr") + ti(x, z, k = c(5, 4))),
  parametric = reml(y ~ g + x + x:z + g:w + poly(z, 3) + factor(hour)),
  transforms = reml(y ~ s(sqrt(w), bs = "cr") + log(w):x + log1p(w) + abs(z) + offset(z)),
  no_intercept = reml(y ~ 0 + g + s(x, bs = "cr")),
  nested = reml(y ~ g + s(x, bs = "cr") + s(x, by = g, bs = "cr", k = 6) + te(x, z))
)
table_of <- function(means) do.call(rbind, lapply(names(means), function(case) {
  p <- predict(means[[case]], new, se.fit = TRUE)
  data.frame(case, edf = round(sum(means[[case]]$edf), 3), fit = round(p$fit, 5), se = round(p$se.fit, 5))
}))
write.csv(table_of(means), "means.csv", row.names = FALSE, quote = FALSE)

gaulss_fit <- gam(list(spread ~ s(x, bs = "cr"), ~ s(z, bs = "cr")), data = d, family = gaulss(b = 0))
shash_fit <- gam(list(skewed ~ s(x, bs = "cr"), ~ s(z, bs = "cr"), ~ 1, ~ 1), data = d,
                 family = shash(b = 1e-6, phiPen = 0))
margins <- cbind(predict(gaulss_fit, new), predict(shash_fit, new))
colnames(margins) <- c("gaulss_location", "gaulss_scale", "shash_location", "shash_scale",
                       "shash_skew", "shash_kurtosis")
write.csv(round(margins, 5), "margins.csv", row.names = FALSE, quote = FALSE)

linear <- summary(lm(y ~ g + x + x:z, data = d))$coefficients
write.csv(signif(linear[, 1:2], 8), "coefficients.csv", quote = FALSE)

# Thin-plate, shrinkage and random smooths, and the p-values of all kinds of smooth.
set.seed(2)
d$site <- factor(sprintf("s%02d", sample(12, n, TRUE, prob = 12:1)))
d$u <- round(runif(n), 4)
at <- function(sd) rnorm(12, sd = sd)[d$site]
d$panel <- with(d, round(sin(5 * x) + at(0.7) + at(0.3) * w + at(0.5) * cos(4 * x) + rnorm(n, sd = 0.4), 4))
d$weak <- with(d, round(0.16 * sin(6 * x) + 0.1 * z + at(0.15) + rnorm(n), 4))
d$v <- round(runif(n), 4)
d$t <- round(runif(n), 4)
write.csv(d[c("site", "u", "v", "t", "panel", "weak")], "more_data.csv", row.names = FALSE, quote = FALSE)
new <- cbind(new, d[1:40, c("site", "u", "v", "t")])
more <- list(
  tp = reml(y ~ s(x) + s(z, k = 7)),
  tp_orders = reml(y ~ s(x, m = 1) + s(z, m = 3)),
  tp_surface = reml(y ~ s(x, z)),
  tp_three = reml(y ~ s(x, u, v)),
  tp_four = reml(y ~ s(x, u, v, t, k = 100)),
  tp_by = reml(y ~ g + s(x, z, by = g, k = 15) + s(u, by = w)),
  tp_tensor = reml(y ~ te(x, z, bs = "tp")),
  cs = reml(y ~ s(x, bs = "cs") + s(z, bs = "cs") + s(u, bs = "cs")),
  ts = reml(y ~ s(x, bs = "ts") + s(z, bs = "ts") + s(u, bs = "ts")),
  ts_surface = reml(y ~ s(x, z, bs = "ts")),
  re = reml(panel ~ s(x, bs = "cr") + s(site, bs = "re")),
  re_slope = reml(panel ~ w + s(site, bs = "re") + s(site, by = w, bs = "re")),
  re_crossed = reml(panel ~ s(site, bs = "re") + s(site, g, bs = "re")),
  fs = reml(panel ~ s(x, bs = "cr") + s(x, site, bs = "fs", k = 6)),
  fs_cubic = reml(panel ~ s(x, site, bs = "fs", k = 6, xt = "cr")),
  fs_cyclic = reml(y ~ s(hour, g, bs = "fs", k = 6, xt = "cc"), knots = list(hour = c(0, 24)))
)
write.csv(table_of(more), "more_means.csv", row.names = FALSE, quote = FALSE)

tested <- list(
  curves = reml(weak ~ s(x, bs = "cr") + s(z) + s(u, bs = "ps") + s(site, bs = "re")),
  surfaces = reml(weak ~ s(x, u) + te(z, w)),
  cyclic = reml(weak ~ s(x, bs = "cc") + s(z, by = w, bs = "cr")),
  strong = reml(y ~ s(x, bs = "cr") + s(z, bs = "cr") + ti(x, z) + s(hour, bs = "cr")),
  few_rows = gam(weak ~ s(x, bs = "cr", k = 5) + s(z, bs = "cr", k = 5), data = d[1:25, ], method = "REML")
)
p_values <- do.call(rbind, lapply(names(tested), function(case) {
  data.frame(case, p = signif(summary(tested[[case]])$s.table[, 4], 4))
}))
write.csv(p_values, "p_values.csv", row.names = FALSE, quote = FALSE)

# Two series whose criterion has a second, lower peak. They are from R's datasets package: Keeling
# and Whorf's Mauna Loa CO2 (Scripps), and yearly sunspot numbers (WDC-SILSO, Royal Observatory of
# Belgium).
series <- function(case, values, k) {
  frame <- data.frame(case, t = round(as.numeric(time(values)), 4), y = as.numeric(values))
  cbind(frame, k, edf = round(sum(gam(y ~ s(t, bs = "cr", k = k), data = frame, method = "REML")$edf), 2))
}
write.csv(rbind(series("co2", co2, 120), series("sunspots", sunspot.year, 80)), "series.csv",
          row.names = FALSE, quote = FALSE)
