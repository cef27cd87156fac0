# Writes simulated censored data and survreg's fits to it. From this folder: Rscript make_censored.R
# The stored files came from R 4.2.2 and survival 3.5-3.
library(survival)
set.seed(2)
n <- 300
d <- data.frame(x = round(rnorm(n), 3), g = sample(c("a", "b"), n, TRUE), cap = round(runif(n, 1, 2), 2))
free <- round(0.2 + d$x + 0.5 * (d$g == "b") + rnorm(n, sd = ifelse(d$g == "b", 1.2, 0.6)), 4)
d$left <- pmax(free, 0)
d$both <- pmin(d$left, d$cap)
d$capped <- pmin(round(exp(free), 4), d$cap)
write.csv(d, "censored_data.csv", row.names = FALSE, quote = FALSE)

between <- with(d, Surv(ifelse(both == 0, NA, both), ifelse(both == cap, NA, both), type = "interval2"))
fits <- list(
  left = survreg(Surv(left, left > 0, type = "left") ~ x + g, d, dist = "gaussian"),
  both = survreg(between ~ x + g, d, dist = "gaussian"),
  scales = survreg(between ~ x + g + strata(g), d, dist = "gaussian"),
  capped = survreg(Surv(capped, capped < cap) ~ x + g, d, dist = "lognormal")
)
write.csv(do.call(rbind, lapply(names(fits), function(case) {
  fit <- fits[[case]]
  data.frame(case = case, estimate = coef(fit), se = sqrt(diag(vcov(fit)))[1:3],
             scale = fit$scale[1], log_likelihood = fit$loglik[2])
})), "censored.csv", row.names = FALSE, quote = FALSE)
