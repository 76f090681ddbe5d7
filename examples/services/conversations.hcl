# One worker for each conversation. From the repository's root:
#
#   go build -o bin/ ./examples/worker
#   export HOLDFAST_CONFIG=$PWD/examples/services/conversations.hcl
#   bin/worker say "$(holdfast ensure chat@alpha)" hello
#
# After the worker ends, for whatever reason, the next ensure resumes it.

service "chat" {
  command        = ["../../bin/worker", "new", instance]
  resume_command = ["../../bin/worker", "resume", instance]
  cwd            = "."
  ready_timeout  = "10s"
}
