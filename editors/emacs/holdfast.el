;;; holdfast.el --- Edit holdfast's service and flow files  -*- lexical-binding: t -*-

;; Load this file from your init file.  It needs Eglot, which comes with Emacs 29.

(define-derived-mode holdfast-mode prog-mode "holdfast"
  "Major mode for holdfast's service and flow files."
  (setq-local comment-start "# ")
  (setq-local indent-tabs-mode nil)
  (modify-syntax-entry ?# "<")
  (modify-syntax-entry ?\n ">"))

;; At the end of the list, so that a mode that you have for HCL keeps its files.
(add-to-list 'auto-mode-alist '("\\.hcl\\'" . holdfast-mode) t)
(add-hook 'holdfast-mode-hook #'eglot-ensure)

(with-eval-after-load 'eglot
  (add-to-list 'eglot-server-programs '((holdfast-mode hcl-mode) "holdfast" "lsp") t))

(provide 'holdfast)
