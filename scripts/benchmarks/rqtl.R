# The R/qtl side of qtl.py. Prints seconds, and for some cases a result to check ours against.
# Work that can be split runs on both cores.
suppressMessages({library(qtl); library(parallel)})
arguments <- commandArgs(trailingOnly = TRUE)
case <- arguments[1]
quietly <- function(code) {capture.output(value <- suppressWarnings(code)); value}
seconds <- function(code) system.time(code)[["elapsed"]]
on_both_cores <- function(f) stopifnot(!sapply(mclapply(1:2, function(i) f(), mc.cores = 2), inherits, "try-error"))

cross <- quietly(read.cross("csv", "", arguments[2], genotypes = strsplit(arguments[3], ",")[[1]],
                            estimate.map = FALSE, crosstype = switch(case, traits = "risib", pairs = "riself")))
if (!case %in% c("traits", "pairs")) cross <- subset(cross, chr = "-X", ind = !is.na(cross$pheno[, 1]))
probabilities <- function() calc.genoprob(cross, step = 1, error.prob = 1e-4)

if (case == "genoprob") {
  cat(min(replicate(5, seconds(probabilities()))))
} else if (case == "traits") {
  cat(seconds({
    cross <- suppressWarnings(probabilities())
    absent <- is.na(cross$pheno)
    usable <- which(colSums(!absent) > 2)
    batches <- split(usable, apply(absent[, usable], 2, function(column) paste(which(column), collapse = " ")))
    traits <- cross$pheno
    tops <- mclapply(batches, function(batch) {
      cross$pheno <- traits[, batch, drop = FALSE]
      lod <- suppressWarnings(scanone(cross, pheno.col = seq_along(batch), method = "hk"))
      sapply(lod[-(1:2)], max)
    }, mc.cores = 2)
  }), median(unlist(tops), na.rm = TRUE))
} else if (case == "pairs") {
  # scantwo shares its work between the traits of one call, so each core takes half of them at once.
  halves <- splitIndices(nphe(cross), 2)
  taken <- seconds({
    cross <- probabilities()
    tops <- mclapply(halves, function(half) {
      lod <- scantwo(cross, pheno.col = half, method = "hk", incl.markers = TRUE, verbose = FALSE)$lod
      below <- lower.tri(lod[, , 1])
      vapply(seq_along(half), function(trait) max(lod[, , trait][below]), 0)
    }, mc.cores = 2)
  })
  cat(taken, sprintf("%.10f", unlist(tops)))
} else {
  cross <- probabilities()
  count <- as.integer(arguments[4])
  if (case == "scanone") {
    cat(min(replicate(3, seconds(on_both_cores(function() scanone(cross, method = "hk", n.perm = count / 2, verbose = FALSE))))))
  } else if (case == "scantwo") {
    cat(seconds(on_both_cores(function() scantwopermhk(cross, n.perm = count / 2, verbose = FALSE))))
  } else if (case == "stepwise") {
    cat(seconds(model <- stepwiseqtl(cross, method = "hk", max.qtl = count, penalties = c(2.69, 2.62, 1.19),
                                     keeplodprofile = FALSE, verbose = FALSE)), attr(model, "pLOD"))
  }
}
