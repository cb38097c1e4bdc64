# Makes the files beside it, with base R alone: run `Rscript make.R` in this folder.
# The objects have the shapes that secr and oSCR document, and made-up contents.

traps <- function(type, ..., x = c(0, 100, 200), y = c(0, 0, 50), ids = c("A", "B", "C"))
  structure(data.frame(x = x, y = y, row.names = ids), class = c("traps", "data.frame"),
            detector = type, ...)
# Each of `cells` is c(row, column, layer, value).
filled <- function(dim, names, cells) {
  a <- array(0, dim, if (length(names)) list(names, NULL, NULL))
  for (cell in cells) a[cell[1], cell[2], cell[3]] <- cell[4]
  a
}
capthist <- function(a, traps, ...) structure(a, class = "capthist", traps = traps, session = "1", ...)
sessions <- function(class, ...) structure(list(...), class = c(class, "list"))
mask <- function(x, spacing = 50, area = spacing^2 / 1e4, class = NULL, ...)
  structure(data.frame(x = x, y = 25), class = c(class, "mask", "data.frame"),
            spacing = spacing, area = area, ...)

usage <- matrix(c(1, 1, 0, 2, 1, 1), 3)
used <- traps("multi", usage = usage, covariates = data.frame(cover = c("wood", "bog", "wood"), Session = 7:9))
two <- filled(c(2, 2, 3), c("b", "NA"), list(c(1, 1, 1, 1), c(1, 2, 3, -1), c(2, 2, 2, 1)))
traits <- data.frame(sex = factor(c("m", "f"), c("m", "f")), count = c(5, NA))
multi <- capthist(two, used, covariates = traits)
old <- capthist(matrix(c(1, 0, -3, 2), 2, dimnames = list(c("b", "NA"), NULL)), used, covariates = traits)
counts <- capthist(filled(c(1, 2, 3), "a", list(c(1, 2, 1, 3))), traps(c("count", "count")))
seasons <- sessions("capthist", spring = multi, autumn = capthist(array(0, c(0, 4, 3)), traps("multi")),
                    winter = capthist(two[1, , , drop = FALSE], used, covariates = data.frame(sex = factor("f"))))
corners <- function(type, x = c(0, 0, 10, 10, 20, 20, 40, 40))
  traps(type, x = x, y = rep(c(0, 10, 10, 0), 2), ids = 1:8, polyID = factor(rep(c("w", "e"), each = 4), c("w", "e")),
        usage = matrix(c(1, 2, 3, 4), 2), covariates = data.frame(snow = c(0.5, 0.25)))
finds <- filled(c(2, 2, 2), c("a", "b"), list(c(2, 1, 1, 1), c(1, 2, 1, 2), c(1, 1, 2, 1)))
searched <- capthist(finds, corners("polygon"), detectedXY = data.frame(x = c(1, 2, 3, 24), y = 5))
cells <- mask(c(25, 125, 225), covariates = data.frame(height = c(1.5, 2, 3)))
masks <- sessions("mask", spring = cells, autumn = mask(c(25, 75)))

off <- capthist(filled(c(1, 2, 3), "a", list(c(1, 1, 3, 1), c(1, 2, 1, 1))), used)
single <- capthist(two, traps("single"))
capped <- capthist(two, traps("capped"))
tracked <- capthist(two, traps("proximity"), xylist = list(b = matrix(1:4, 2)))
unseen <- capthist(filled(c(2, 2, 3), c("a", "z"), list(c(1, 1, 1, 1))), traps("multi"))
resized <- mask(c(25, 75), area = 1)
skewed <- capthist(finds, corners("polygon", c(0, 2, 10, 10, 20, 20, 40, 40)))
transect <- capthist(finds, corners("transect"))
signal <- capthist(two, traps("signal"))
telemetry <- capthist(two, traps(c("proximity", "telemetry")))
resight <- capthist(two, traps("proximity", markocc = c(1, 0)))
twins <- capthist(filled(c(2, 2, 3), c("a", "a"), list(c(1, 1, 1, 1), c(2, 2, 1, 1))), traps("multi"))
gaps <- capthist(replace(two, 2, NA), traps("multi"))
river <- mask(c(25, 75), class = "linearmask")
impostor <- structure(list(1), class = "scrFrame")

sites <- cbind(X = c(500, 502, 504), Y = 4000)
by_day <- function(...) lapply(1:2, function(k) data.frame(Session = factor(1), road = c(0, 1, 0), day = 10 * k, ...))
frame <- structure(class = "scrFrame", list(
  caphist = list(filled(c(2, 3, 2), NULL, list(c(1, 3, 1, 2), c(2, 1, 2, 1))), filled(c(1, 3, 2), NULL, list(c(1, 2, 2, 1)))),
  traps = list(sites, as.data.frame(sites)),
  indCovs = list(data.frame(sex = c(1, NA), removed = c(1, 2)), data.frame(sex = 0, removed = 2)),
  trapCovs = list(by_day(), by_day()),
  sigCovs = data.frame(session = factor(c(1, 2, 1, 2)), rain = c(3, 4, 3, 4), sex = c(0, 0, 1, 1)),
  trapOperation = list(matrix(c(1, 0, 1, 1, 1, 1), 3), matrix(1, 3, 2)), telemetry = NULL))
baited <- frame
baited$trapCovs[[1]][[2]]$road <- c(1, 1, 0)
vanished <- frame
vanished$indCovs[[1]]$removed <- c(1, 1)
space <- structure(list(data.frame(X = c(500, 500.5), Y = 4000), data.frame(X = 500:502, Y = 4000, elev = 1:3)), class = "ssDF")

save(multi, old, counts, seasons, searched, used, cells, masks, off, single, capped, tracked, unseen, resized, skewed,
     transect, signal, telemetry, resight, twins, gaps, river, impostor, frame, baited, vanished, space,
     file = "objects.RData", compress = "xz")
saveRDS(used, "traps.rds")
saveRDS(cells, "mask.rds")
saveRDS(data.frame(animal = factor(c("b", "b", "NA")), trap = c("A", "C", "B"), occasion = c(1L, 2L, 2L)), "captures.rds")
saveRDS(matrix(c(3, 1, 2, 6, 4, 5), 3, dimnames = list(c("C", "A", "B"), NULL)), "effort.rds")

table <- data.frame(
  n = 1:3, whole = c(1L, NA, 3L), real = c(0.1, NA, -Inf), flag = c(TRUE, NA, FALSE),
  text = c("NA", NA, " a\\?\"\n"), accent = c("\u00c5s", iconv("\u00e9", "UTF-8", "latin1"), "\u718a"),
  class = factor(c("z", NA, "a"), c("z", "a")), spelled = as.character(c(100000, 2.5, NA)),
  sorted = sort(c(3, 1, 2)), day = as.Date(c("2020-02-29", NA, "1969-12-31")),
  time = as.POSIXct(c("2020-06-01 23:30:00", NA, "2020-01-01 00:00:00"), tz = "Europe/Oslo"),
  row.names = c("p", "q", "r"))
table$scaled <- scale(c(1, 2, 3))
table$clock <- as.POSIXlt(c("2020-06-01 23:30:00", NA, "2020-01-01 00:00:00"), tz = "UTC")
tag <- writeBin(c(1L, 2097152L, 0L, NA, 7L, 0L), raw(), endian = "little")  # 2^53 + 1, NA and 7
table$tag <- structure(readBin(tag, "double", 3, endian = "little"), class = "integer64")
class(table) <- c("tbl_df", "tbl", "data.frame")

# What a workspace holds besides its data. Each must be walked past to reach `table`.
compiled <- compiler::cmpfun(function(x, ...) { for (i in x) if (i) x <- function(y = sum(i, i)) y; switch(x, a = 1) })
place <- new.env()
delayedAssign("later", 1 + 1, assign.env = place)
place$self <- place
formal <- setClass("Thing", representation(x = "numeric"))(x = 1)
pointer <- new("externalptr")
fit <- structure(list(call = quote(f(x ~ 1)), capthist = counts), class = "secr")
sundry <- list(as.raw(0:2), 1i, sum, `if`, baseenv(), .BaseNamespaceEnv, asNamespace("stats"),
               as.environment("package:stats"), expression(a), NULL)
nested <- list(site = list(survey = counts, note = "x"))
workspace <- function(file, ...)
  suppressWarnings(save(compiled, place, formal, pointer, fit, sundry, nested, table, file = file, eval.promises = FALSE, ...))
workspace("workspace_3_gzip.RData")
workspace("workspace_2_bzip2.RData", version = 2, compress = "bzip2")
workspace("workspace_text_xz.RData", ascii = TRUE, compress = "xz")
writeBin(serialize(table, NULL, xdr = FALSE), "table_native.rds")
