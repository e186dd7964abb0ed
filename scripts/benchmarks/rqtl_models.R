# The R/qtl side of qtl_models.py. Prints the seconds that a permutation takes on both cores, and the highest LOD.
suppressMessages({library(qtl); library(parallel)})
arguments <- commandArgs(trailingOnly = TRUE)
model <- arguments[3]
method <- arguments[4]
invisible(capture.output(cross <- suppressWarnings(
  read.cross("csv", "", arguments[1], genotypes = strsplit(arguments[2], ",")[[1]], estimate.map = FALSE)
)))
cross <- calc.genoprob(subset(cross, chr = "-X", ind = !is.na(cross$pheno[, 1])), step = 1, error.prob = 1e-4)
y <- cross$pheno[, 1]
if (model == "binary") cross$pheno[, 1] <- as.numeric(if (grepl("listeria", arguments[1])) y == max(y) else y > median(y))

scan <- function(...) suppressWarnings(scanone(cross, model = model, method = method, verbose = FALSE, ...))
highest <- max(scan()$lod)
each <- ceiling(as.numeric(arguments[5]) / (system.time(scan(n.perm = 3))[["elapsed"]] / 3))
seconds <- system.time(found <- mclapply(1:2, function(i) scan(n.perm = each), mc.cores = 2))[["elapsed"]]
stopifnot(lengths(found) == each)
cat(seconds / (2 * each), highest)
