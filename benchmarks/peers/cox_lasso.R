# The lasso of Cox's model by glmnet, on each subject's last values at several landmarks.
# Arguments: a folder with x.bin and rows.csv, and the number of markers. It writes beta.csv.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
rows <- read.csv(file.path(folder, "rows.csv"))
count <- nrow(rows) * as.integer(arguments[2])
x <- matrix(readBin(file.path(folder, "x.bin"), "double", count), nrow(rows), byrow = TRUE)
fit <- glmnet::cv.glmnet(
  x, survival::Surv(rows$time, rows$event),
  family = "cox", foldid = rows$fold, nlambda = 30, lambda.min.ratio = 0.05
)
beta <- as.numeric(coef(fit, s = "lambda.min"))
write.csv(data.frame(beta = beta), file.path(folder, "beta.csv"), row.names = FALSE)
