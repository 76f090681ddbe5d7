package lsp

import (
	"strings"

	"github.com/holdfast/holdfast/internal/lang/keys"
)

// overridden returns the service whose keys a block such as service "app@big" overrides.
func (d *document) overridden(n *node) (service string, isOverride bool) {
	if n.block != keys.Service {
		return "", false
	}
	service, _, isOverride = strings.Cut(d.label(n), "@")
	return service, isOverride
}

// overridable offers, for the label of a service block, the beginning of an override of each service.
func (c *cursor) overridable() (beginnings []string) {
	for _, name := range c.declared(keys.Service.Name) {
		if !strings.Contains(name, "@") && name != c.label(c.item) {
			beginnings = append(beginnings, name+"@")
		}
	}
	return beginnings
}

// inheritedHelp shows the value that a key of an override has in its service.
func (c *cursor) inheritedHelp(key *keys.Key) string {
	name, isOverride := c.overridden(c.block)
	if !isOverride {
		return ""
	}
	d, service, _ := c.declaration([]string{keys.Service.Name, name})
	if service == nil {
		return ""
	}
	written := service.child(key.Name)
	if written == nil || len(written.value) == 0 {
		return ""
	}
	return "\n\nThe service has:\n" + code(strings.TrimSpace(d.at(span{written.start, written.value[len(written.value)-1].end})))
}
