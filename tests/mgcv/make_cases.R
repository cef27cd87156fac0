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
fits <- do.call(rbind, lapply(names(means), function(case) {
  p <- predict(means[[case]], new, se.fit = TRUE)
  data.frame(case, edf = round(sum(means[[case]]$edf), 3), fit = round(p$fit, 5), se = round(p$se.fit, 5))
}))
write.csv(fits, "means.csv", row.names = FALSE, quote = FALSE)

gaulss_fit <- gam(list(spread ~ s(x, bs = "cr"), ~ s(z, bs = "cr")), data = d, family = gaulss(b = 0))
shash_fit <- gam(list(skewed ~ s(x, bs = "cr"), ~ s(z, bs = "cr"), ~ 1, ~ 1), data = d,
                 family = shash(b = 1e-6, phiPen = 0))
margins <- cbind(predict(gaulss_fit, new), predict(shash_fit, new))
colnames(margins) <- c("gaulss_location", "gaulss_scale", "shash_location", "shash_scale",
                       "shash_skew", "shash_kurtosis")
write.csv(round(margins, 5), "margins.csv", row.names = FALSE, quote = FALSE)

linear <- summary(lm(y ~ g + x + x:z, data = d))$coefficients
write.csv(signif(linear[, 1:2], 8), "coefficients.csv", quote = FALSE)
