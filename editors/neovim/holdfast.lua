-- Copy this file to ~/.config/nvim/plugin/. It needs Neovim 0.7 or later.
local config = { name = "holdfast", cmd = { "holdfast", "lsp" } }
local client

vim.api.nvim_create_autocmd({ "BufReadPost", "BufNewFile" }, {
  pattern = "*.hcl",
  callback = function(event)
    if vim.lsp.start then
      vim.lsp.start(config, { bufnr = event.buf })
      return
    end
    -- Neovim 0.7 leaves these to its user.
    client = client or vim.lsp.start_client(config)
    vim.lsp.buf_attach_client(event.buf, client)
    vim.bo[event.buf].omnifunc = "v:lua.vim.lsp.omnifunc"
  end,
})
