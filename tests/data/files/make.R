# Writes the R files that the tests read. Run it in this folder: Rscript make.R
pbc <- survival::pbcseq
saveRDS(pbc, "pbc.rds", compress = "xz")

visits <- head(pbc, 30)
subjects <- visits[!duplicated(visits$id), c("id", "futime", "status")]
helper <- function(x) x + 1
save(visits, subjects, helper, file = "workspace.rda", compress = "bzip2")
save(visits, file = "old.rda", version = 2)
write.table(visits, "write_table.txt")

# Classes of bit64 and haven are built from their parts, so that base R is enough.
words <- writeBin(c(1L, 2097152L, 0L, NA, 7L, 0L), raw(), endian = "little")
kinds <- data.frame(
  id = c("007", "7", NA),
  site = c(iconv("Z\u00fcrich", "UTF-8", "latin1"), "\u0141\u00f3d\u017a", ""),
  arm = factor(c("placebo", NA, "drug"), levels = c("placebo", "drug")),
  seen = as.Date(c("2020-02-01", NA, "1969-12-31")),
  drawn = as.POSIXct(c("2020-02-01 00:30", NA, "2020-07-01 23:30"), tz = "Europe/Berlin"),
  gap = as.difftime(c(1, 2.5, NA), units = "days"),
  dead = c(TRUE, NA, FALSE),
  count = c(1L, NA, 3L),
  row.names = c("a", "b", "c")
)
kinds$long <- structure(readBin(words, "double", 3, endian = "little"), class = "integer64")
kinds$score <- structure(c(5, 99, -8), na_values = 99, na_range = c(-9, -1), class = "haven_labelled")
kinds$outcome <- survival::Surv(c(10, 20, 30), c(1, 0, 1))
kinds$notes <- list(1, 2:3, "x")
saveRDS(kinds, "kinds.rds")
saveRDS(1:3, "vector.rds")

# R stores these columns in compact forms. The text file has what R itself prints for them.
amounts <- c(1e5, 123456.7, 0.1 + 0.2, 1 / 3, 1e-4, 0.00012, -2.5e-10, 1e15, 0, -Inf, NA, 15000)
compact <- data.frame(
  whole = as.character(c(99995:100005, NA)), amount = as.character(amounts), down = 6:-5
)
saveRDS(compact, "compact.rds")
write.csv(compact, "compact.csv", row.names = FALSE)

awkward <- data.frame(
  level = c(2.5, NA, 9, 4),
  byte = as.raw(c(0, 7, 255, 1)),
  ended = as.Date("2021-03-04") + c(0, Inf, -Inf, NA),
  far = as.Date(c("9999-12-31", "1500-01-01", NA, "2021-03-04")),
  west = as.POSIXct("2021-03-04 23:30", tz = "GMT+3"),
  east = as.POSIXct("2021-03-04 00:15", tz = "IST-5:30")
)
saveRDS(awkward, "awkward.rds")

unzoned <- function(text, zone) .POSIXct(as.numeric(as.POSIXct(text, tz = zone)), tz = "")
zoneless <- list(
  berlin = data.frame(id = 1:2, seen = unzoned(c("2021-03-04", "2021-08-04"), "Europe/Berlin")),
  utc = data.frame(id = 1:2, seen = unzoned(c("2021-03-04", "2021-08-04"), "UTC"))
)
saveRDS(zoneless, "zoneless.rds")

trial <- list(
  blood = data.frame(id = 1:2, bili = c(1.5, 2.5)),
  sites = list(data.frame(id = 3, bili = 4), north = data.frame(id = 4, bili = 8))
)
save(trial, file = "lists.rda")

# Models bring byte code, environments and data frames of their own.
session <- new.env()
session$blood <- trial$blood
session$logistic <- glm(status > 0 ~ 1, binomial, head(subjects, 4))
session$bytes <- serialize(1, NULL)
session$places <- list(baseenv(), .BaseNamespaceEnv, as.environment("package:stats"))
for (k in 1:1200) session[[paste0("n", k)]] <- 0
suppressWarnings(save(list = ls(session), envir = session, file = "models.rda", compress = "xz"))
