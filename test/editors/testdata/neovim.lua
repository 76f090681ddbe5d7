-- Works on the open file as a user would, saves it, and prints what it saw as JSON.
local patience = 60000

local function request(method, params)
  params.textDocument = vim.lsp.util.make_text_document_params()
  local _, answer = next(assert(vim.lsp.buf_request_sync(0, method, params, patience)))
  return assert(answer.result, vim.inspect(answer))
end

local function await_diagnostics(count)
  assert(vim.wait(patience, function() return #vim.diagnostic.get(0) == count end, 10), vim.inspect(vim.diagnostic.get(0)))
  return vim.diagnostic.get(0)[1]
end

local ok, failure = pcall(function()
  local found = await_diagnostics(1)
  local line = vim.api.nvim_buf_get_lines(0, found.lnum, found.lnum + 1, true)[1]
  local seen = { marked = line:sub(found.col + 1, found.end_col), message = found.message, completions = {} }

  vim.api.nvim_win_set_cursor(0, { found.lnum + 1, found.col + 1 })
  local at = vim.lsp.util.make_position_params(0, "utf-16").position
  for _, item in ipairs(vim.lsp.util.text_document_completion_list_to_complete_items(request("textDocument/completion", { position = at }), "")) do
    table.insert(seen.completions, item.word)
  end

  local actions = request("textDocument/codeAction", { range = { start = at, ["end"] = at }, context = { diagnostics = {} } })
  vim.lsp.util.apply_workspace_edit(actions[1].edit, "utf-16")
  await_diagnostics(0)

  vim.lsp.util.apply_text_edits(request("textDocument/formatting", { options = { tabSize = 2 } }), vim.api.nvim_get_current_buf(), "utf-16")
  vim.cmd("set nobomb fileformat=unix | silent write")
  io.stdout:write(vim.json.encode(seen))
end)
if not ok then
  io.stderr:write(tostring(failure))
  vim.cmd("cquit")
end
vim.cmd("quitall")
