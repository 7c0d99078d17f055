# Conversions between R and Python that reticulate lacks. Importing gee2jax from R runs this file.
# It replaces no method and no option that is already set.

reticulate <- asNamespace("reticulate")

register <- function(generic, class, method) {
  registerS3method(generic, class, method, envir = reticulate)
}

is_unclaimed <- function(generic, class) {
  is.null(utils::getS3method(generic, class, optional = TRUE, envir = reticulate))
}

# An expression from a formula, as text. Between terms, R's operators and ours are the same. Inside
# a function the text is Python, which writes some things otherwise, and binds & tighter than >.
written <- function(x, inside = FALSE) {
  if (!is.call(x)) return(written_value(x))
  name <- paste(deparse(x[[1]]), collapse = "")
  arguments <- as.list(x)[-1]
  if (name == "~") {
    sides <- mapply(written, arguments, seq_along(arguments) < length(arguments))
    return(paste(c(sides[-length(sides)], "~", sides[length(sides)]), collapse = " "))
  }
  is_operator <- !grepl("^[[:alpha:].]", name)
  parts <- vapply(arguments, written, "", inside = inside || !is_operator)
  if (!is_operator) return(written_call(name, parts, arguments))
  if (name == "(") return(sprintf("(%s)", parts))
  if (inside) {
    if (name == "!") return(sprintf("((%s) == 0)", parts))
    if (name %in% c("&", "|")) {
      truths <- ifelse(vapply(arguments, is_condition, NA), "(%s)", "((%s) != 0)")
      return(paste(sprintf(truths, parts), collapse = sprintf(" %s ", name)))
    }
    if (name == "%in%") return(sprintf("(%s).isin(np.ravel(%s))", parts[1], parts[2]))
    python <- c("%%" = "%", "%/%" = "//")
    if (name %in% names(python)) return(sprintf("((%s) %s (%s))", parts[1], python[name], parts[2]))
    if (name == ":") return(sprintf("np.arange(%s, (%s) + 1)", parts[1], parts[2]))
  }
  if (length(parts) == 1) return(paste0(name, parts))
  paste(parts, collapse = switch(name, "^" = "**", ":" = ":", sprintf(" %s ", name)))
}

python_keywords <- reticulate$import("keyword")$kwlist

is_condition <- function(x) {
  is.call(x) && deparse(x[[1]])[1] %in% c("<", "<=", ">", ">=", "==", "!=", "&", "|", "!", "%in%")
}

written_value <- function(x) {
  if (is.name(x)) {
    reserved <- any(strsplit(as.character(x), ".", fixed = TRUE)[[1]] %in% python_keywords)
    return(if (reserved) sprintf("`%s`", as.character(x)) else deparse(x, backtick = TRUE))
  }
  if (length(x) != 1) return(sprintf("[%s]", toString(vapply(x, written_value, ""))))
  if (is.na(x)) return("np.nan")
  if (is.logical(x)) return(if (x) "True" else "False")
  if (is.numeric(x)) format(x, digits = 15) else encodeString(as.character(x), quote = "'")
}

written_call <- function(name, parts, arguments) {
  if (name == "c") return(sprintf("[%s]", toString(parts)))
  if (name == "is.na") return(sprintf("I((%s).isna())", parts[1]))
  if (name == "relevel" && length(parts) == 2) {
    # R reads a number in ref= as a level's position, which text cannot say. It stays an error.
    if (is.character(arguments[[2]]) && is.name(arguments[[1]])) {
      return(sprintf("C(%s, Treatment(%s))", parts[1], parts[2]))
    }
  }
  if (name %in% c("factor", "as.factor") && length(parts) == 1) name <- "C"
  name <- switch(name, ifelse = "np.where", pmin = "np.minimum", pmax = "np.maximum", name)
  named <- nzchar(names(parts))
  parts[named] <- paste0(names(parts)[named], "=", parts[named])
  sprintf("%s(%s)", name, toString(parts))
}

# A formula would arrive as an opaque pointer. It goes as text.
if (is_unclaimed("r_to_py", "formula")) {
  register("r_to_py", "formula", function(x, convert = FALSE) {
    reticulate$r_to_py(written(x), convert)
  })
}

# Without this option, a logical NA in a data frame becomes FALSE. A user's own choice is kept.
if (is.null(getOption("reticulate.pandas_use_nullable_dtypes"))) {
  options(reticulate.pandas_use_nullable_dtypes = TRUE)
}

# Columns of text from pandas 3 would stay Python objects inside an R data frame.
for (class in c("pandas.arrays.ArrowStringArray", "pandas.arrays.StringArray")) {
  if (is_unclaimed("py_to_r", class)) {
    register("py_to_r", class, function(x) {
      values <- reticulate$py_call(reticulate$py_get_attr(x, "tolist"))
      if (reticulate$is_py_object(values)) values <- reticulate$py_to_r(values)
      vapply(values, function(v) if (is.character(v)) v else NA_character_, "", USE.NAMES = FALSE)
    })
  }
}
