# A comment.
variable "a" { default = -1 }
service "x" {
  command       = ["a", b.c[0], f(1, -2), !x] # why
  ready_timeout = "1s"                        // and why

  env = {
    A      = "${ a }"
    LONGER = a ? b-1 : (c * d)
  }
  list = [
    { a = 1 }, {
      b = 2
    },
  ]
  text = <<-EOT
      kept   as it is  
   EOT
  loop = [for k, v in [1] : v if !k]
  block {}
  /* inline */ last = a[*].b
}
