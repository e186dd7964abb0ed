# Writes the files of this folder with R/qtl 1.58: three simulated crosses, each in every format that it allows.
library(qtl)
set.seed(3)
n <- 48
for (type in c("bc", "f2", "riself")) {
  map <- sim.map(c(60, 40, 50), n.mar = c(4, 2, 3), include.x = type != "riself", eq.spacing = FALSE)
  for (i in seq_along(map)) map[[i]][] <- round(map[[i]], 1)
  cross <- sim.cross(map, n.ind = n, type = if (type == "f2") "f2" else "bc", missing.prob = 0.05,
                     model = c(1, 20, 1, if (type == "f2") 0))
  class(cross)[1] <- type
  cross$qtlgeno <- NULL
  cross$pheno <- data.frame(y = round(cross$pheno[, 1], 3), id = paste0("i", 1:n))
  cross$pheno$y[3] <- NA
  if (type != "riself") cross$pheno$sex <- rep(0:1, n / 2)
  if (type == "f2") {
    cross$pheno$pgm <- rep(c(0, 0, 1, 1), n / 4)
    calls <- cross$geno[[1]]$data  # two dominant markers
    calls[calls[, 2] %in% 1:2, 2] <- 4
    calls[calls[, 3] %in% 2:3, 3] <- 5
    cross$geno[[1]]$data <- calls
  }
  dir.create(type)
  setwd(type)
  for (format in c("csv", "csvr", "csvs", "csvsr", "mm", "qtlcart", "gary", "qtab", "tidy"))
    write.cross(cross, format, format, descr = "simulated")
  if (type == "bc") write.cross(cross, "mm", "mm_autosomes", chr = 1:2)  # on X, it loses the males' B calls
  write.csv(scanone(calc.genoprob(cross, step = 0), method = "hk"), "scanone.csv")
  estimated <- est.map(cross, error.prob = 0.01, map.function = "kosambi", tol = 1e-12, offset = 0)
  write.csv(data.frame(pos = unlist(estimated)), "estmap.csv")
  write.csv(countXO(cross), "crossovers.csv")
  errors <- top.errorlod(calc.errorlod(cross, map.function = "kosambi"), cutoff = 0.3)
  write.csv(errors, "errorlod.csv", row.names = FALSE)
  setwd("..")
}
