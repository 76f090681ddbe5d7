# größe
service "café" {
  text = <<-EOT
    one 🚀
    two
  EOT
}
