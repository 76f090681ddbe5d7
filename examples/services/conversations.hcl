# One worker for each conversation. From the repository's root:
#
#   go build -o bin/ ./examples/worker
#   export HOLDFAST_CONFIG=$PWD/examples/services/conversations.hcl
#   bin/worker say "$(holdfast ensure chat@alpha)" hello
#
# After the worker ends, for whatever reason, the next ensure resumes it from
# its transcript, in examples/services/chats/alpha.

service "chat" {
  command          = ["../../bin/worker", "new", "chat"]
  resume_command   = ["../../bin/worker", "resume", "chat"]
  data_dir         = "chats/${instance}"
  resume_if_exists = "${data_dir}/chat.transcript"
  ready_timeout    = "10s"
}
