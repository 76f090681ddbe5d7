package service

import (
	"bytes"
	"errors"
	"fmt"
	"os"

	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/base/text"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// maxTemplate is small because a waiting browser fetches the page every other second.
const maxTemplate = 1 << 20

// waitingPage reads a route's waiting_page, and the template if it names one.
func (l *loader) waitingPage(attribute *hclsyntax.Attribute) (shown bool, template string) {
	if attribute == nil {
		return false, ""
	}
	const hint = `write true for the built-in page, or the path of an HTML file, as in "waiting.html"`
	switch value := l.Value(attribute.Expr); {
	case !value.IsKnown():
	case value.IsNull(), value.Type() != cty.Bool && value.Type() != cty.String:
		l.Addf(attribute.Expr.Range(), "waiting_page must be a bool or a path, not %s", hclfile.Describe(value)).Hint = hint
	case value.Type() == cty.Bool:
		return value.True(), ""
	case l.checkPath(attribute):
		page, err := readTemplate(hclfile.Resolve(l.dir, value.AsString()))
		if err == nil {
			return true, string(page)
		}
		l.Addf(attribute.Expr.Range(), "cannot use waiting_page %q: %v", value.AsString(), err).Hint = hint
	}
	return false, ""
}

func readTemplate(path string) ([]byte, error) {
	switch info, err := os.Stat(path); {
	case err != nil:
		return nil, errors.Unwrap(err) // without the path, which the caller gives
	case !info.Mode().IsRegular():
		return nil, errors.New("it is not a regular file")
	case info.Size() > maxTemplate:
		return nil, fmt.Errorf("it is over the limit of %d MiB", maxTemplate>>20)
	}
	content, err := os.ReadFile(path)
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	page, err := text.UTF8(content)
	if err == nil && len(bytes.TrimSpace(page)) == 0 {
		return nil, errors.New("it is empty")
	}
	return page, err
}
