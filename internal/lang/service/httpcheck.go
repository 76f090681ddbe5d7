package service

import (
	"net/url"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// isHTTPCheck reports whether a key is a check that begins with http: for every instance.
func isHTTPCheck(attribute *hclsyntax.Attribute) bool {
	if attribute.Name != "ready" && attribute.Name != "health_check" {
		return false
	}
	return strings.HasPrefix(hclfile.Scope{Context: unknownVariables()}.Prefix(attribute.Expr), "http:")
}

// forURL returns a scope in which id and instance are escaped. Where they are
// unknown a sample stands in, so that the rest of the path can be checked.
func forURL(scope hclfile.Scope) hclfile.Scope {
	escaped := map[string]cty.Value{}
	for _, name := range []string{"id", "instance"} {
		escaped[name] = cty.StringVal("x")
		if value := scope.Context.Variables[name]; value.IsKnown() {
			escaped[name] = cty.StringVal(escapeSegment(value.AsString()))
		}
	}
	scope.Context = &hcl.EvalContext{Variables: escaped}
	return scope
}

// escapeSegment makes text one segment of a path, or one value of a query.
func escapeSegment(text string) string {
	if text == "." || text == ".." {
		return strings.Repeat("%2E", len(text))
	}
	return strings.NewReplacer("&", "%26", "=", "%3D", "+", "%2B").Replace(url.PathEscape(text))
}
