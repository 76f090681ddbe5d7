# Names that each format could mistake for its own syntax.
formula "end" {
  task "a\"]; s0 -> s0 [\"\\" { command = ["true"] }
  task "<b>&amp; `x` #35; %%{init} \\N" { command = ["true"] }
  wait "größe 🚀" {
    target  = service["x"]
    until   = service["x"].detail != "\u202e" && service["x"].pid > 0
    timeout = "10min"
  }
}
