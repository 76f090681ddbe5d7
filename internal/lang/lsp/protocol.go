package lsp

// These are the parts of the Language Server Protocol that the server uses.

// position counts from 0, and in UTF-16 code units.
type position struct {
	Line      int `json:"line"`
	Character int `json:"character"`
}

type textRange struct {
	Start position `json:"start"`
	End   position `json:"end"`
}

type location struct {
	URI   string    `json:"uri"`
	Range textRange `json:"range"`
}

type textEdit struct {
	Range   textRange `json:"range"`
	NewText string    `json:"newText"`
}

// params has the parameters of every method; each sends only some.
type params struct {
	Capabilities struct {
		TextDocument struct {
			Completion struct {
				CompletionItem struct{ SnippetSupport bool }
			}
		}
	}
	TextDocument struct {
		URI, Text string
		Version   *int
	}
	ContentChanges []change
	Position       position
	Range          textRange
}

type diagnostic struct {
	Range    textRange `json:"range"`
	Severity int       `json:"severity"`
	Source   string    `json:"source"`
	Message  string    `json:"message"`
}

const (
	severityError   = 1
	severityWarning = 2
)

type published struct {
	URI         string       `json:"uri"`
	Version     *int         `json:"version,omitempty"`
	Diagnostics []diagnostic `json:"diagnostics"`
}

type codeAction struct {
	Title       string       `json:"title"`
	Kind        string       `json:"kind"`
	IsPreferred bool         `json:"isPreferred"`
	Diagnostics []diagnostic `json:"diagnostics"`
	Edit        struct {
		Changes map[string][]textEdit `json:"changes"`
	} `json:"edit"`
}

type markup struct {
	Kind  string `json:"kind"`
	Value string `json:"value"`
}

func markdown(text string) *markup { return &markup{"markdown", text} }

type hover struct {
	Contents *markup   `json:"contents"`
	Range    textRange `json:"range"`
}

type completion struct {
	Label         string         `json:"label"`
	Kind          completionKind `json:"kind"`
	Detail        string         `json:"detail,omitempty"`
	Documentation *markup        `json:"documentation,omitempty"`
	FilterText    string         `json:"filterText,omitempty"`
	Format        int            `json:"insertTextFormat,omitempty"`
	Edit          textEdit       `json:"textEdit"`
}

const formatSnippet = 2

type completionKind int

const (
	completesFunction completionKind = 3
	completesField    completionKind = 5
	completesVariable completionKind = 6
	completesProperty completionKind = 10
	completesKeyword  completionKind = 14
	completesSnippet  completionKind = 15
	completesValue    completionKind = 20
)

type symbol struct {
	Name      string    `json:"name"`
	Detail    string    `json:"detail,omitempty"`
	Kind      int       `json:"kind"`
	Range     textRange `json:"range"`
	Selection textRange `json:"selectionRange"`
	Children  []symbol  `json:"children,omitempty"`
}

const (
	symbolModule   = 2
	symbolFunction = 12
	symbolVariable = 13
	symbolObject   = 19
)

type semanticTokens struct {
	Data []int `json:"data"`
}

// initialized asks for the whole text with each change, so that a message that
// is lost cannot put the two sides out of step for good.
const initialized = `{
	"serverInfo": {"name": "holdfast"},
	"capabilities": {
		"textDocumentSync": {"openClose": true, "change": 1, "save": true},
		"completionProvider": {"triggerCharacters": [".", "\""]},
		"codeActionProvider": {"codeActionKinds": ["quickfix"]},
		"hoverProvider": true,
		"definitionProvider": true,
		"documentSymbolProvider": true,
		"documentFormattingProvider": true,
		"semanticTokensProvider": {"full": true, "legend": {"tokenTypes": ` + legend + `, "tokenModifiers": []}}
	}
}`
