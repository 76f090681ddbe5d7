const { workspace } = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

exports.activate = (context) => {
  const watcher = workspace.createFileSystemWatcher("**/*.hcl");
  context.subscriptions.push(watcher);
  client = new LanguageClient(
    "holdfast",
    { command: workspace.getConfiguration("holdfast").get("path"), args: ["lsp"] },
    {
      // Another extension may own *.hcl. The server passes over files that are not holdfast's.
      documentSelector: [
        { language: "holdfast", scheme: "file" },
        { language: "holdfast", scheme: "untitled" },
        { language: "hcl", scheme: "file" },
      ],
      synchronize: { fileEvents: watcher },
    },
  );
  return client.start();
};

exports.deactivate = () => client?.stop();
