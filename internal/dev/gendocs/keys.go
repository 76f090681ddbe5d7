package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/holdfast/holdfast/internal/lang/keys"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/ipc"
)

func writeKeys(root string) error {
	files, err := keyFiles(root)
	if err != nil {
		return err
	}
	for path, text := range files {
		err = errors.Join(err, os.WriteFile(path, []byte(text), 0o644))
	}
	return err
}

// keyFiles returns the text that each file with a generated part should have.
// A page asks for a table with the two comments of marked, which name a block,
// as in "formula.task", or several.
func keyFiles(root string) (map[string]string, error) {
	marked := regexp.MustCompile(`(?s)(<!-- keys: (.*?) -->\n).*?(<!-- end keys -->)`)
	properties := regexp.MustCompile(`(?s)(# Generated from internal/lang/keys[^\n]*\n).*?( *# End of the generated keys)`)
	paths, problems := filepath.Glob(filepath.Join(root, "docs", "*.md"))
	files, shown := map[string]string{}, map[*keys.Block]bool{}
	for _, path := range append(paths, filepath.Join(root, "docs", "openapi.yaml")) {
		written, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		if !marked.Match(written) && !properties.Match(written) {
			continue
		}
		text := marked.ReplaceAllStringFunc(string(written), func(whole string) string {
			parts := marked.FindStringSubmatch(whole)
			table, err := keyTable(strings.Fields(parts[2]), shown)
			problems = errors.Join(problems, err)
			return parts[1] + table + parts[3]
		})
		files[path] = properties.ReplaceAllString(text, "${1}"+strings.ReplaceAll(specProperties(), "$", "$$")+"${2}")
	}
	for _, block := range slices.Concat(keys.ServiceFile.All(), keys.FlowFile.All()) {
		if !shown[block] && len(block.Keys) > 0 {
			problems = errors.Join(problems, fmt.Errorf("no page lists the keys of %s: add <!-- keys: PARENT.%[1]s --> and <!-- end keys --> to one, on two lines", block.Name))
		}
	}
	path := filepath.Join(root, grammarPath)
	grammar, err := os.ReadFile(path)
	files[path] = withKeywords(string(grammar))
	return files, errors.Join(problems, err)
}

func findBlock(path string) *keys.Block {
	names := strings.Split(path, ".")
	block := cmp.Or(keys.ServiceFile.Block(names[0]), keys.FlowFile.Block(names[0]))
	for _, name := range names[1:] {
		if block != nil {
			block = block.Block(name)
		}
	}
	return block
}

func keyTable(paths []string, shown map[*keys.Block]bool) (string, error) {
	var table strings.Builder
	table.WriteString("| Key | Type | Default | Meaning |\n|---|---|---|---|\n")
	for _, path := range paths {
		block := findBlock(path)
		if block == nil {
			return "", fmt.Errorf("a page asks for the keys of the unknown block %q", path)
		}
		shown[block] = true
		for _, key := range block.Keys {
			name, kind := key.Name, key.TypeText()
			if len(paths) > 1 {
				name = block.Name + "." + name
			}
			if key.Varies {
				kind += "; varies"
			}
			if key.Shared {
				kind += "; shared"
			}
			fmt.Fprintf(&table, "| `%s` | %s | %s | %s |\n", name, kind, key.DefaultText(), strings.ReplaceAll(key.Help, "|", `\|`))
		}
	}
	return table.String(), nil
}

// specProperties describes the keys that a request can have, for OpenAPI.
func specProperties() string {
	var lines strings.Builder
	for key := range spec.Fields(new(ipc.Spec)) {
		schema, help := "type: string", key.Help+"."
		switch key.Type {
		case keys.Command, keys.Hook, keys.Strings:
			schema = `$ref: "#/components/schemas/Strings"`
		case keys.Duration:
			schema = `$ref: "#/components/schemas/Duration"`
		case keys.Object:
			schema = "type: object, additionalProperties: {type: string}"
		case keys.Bool:
			schema = "type: boolean"
		case keys.Integer:
			schema = "type: integer"
		case keys.Enum:
			schema += ", enum: [" + strings.Join(key.Values, ", ") + "]"
		case keys.Path:
			help += " The path must be absolute."
		}
		if key.Name == "port" {
			schema = "type: [string, integer]"
		}
		if key.Default != "" {
			schema += ", default: " + key.Default
		} else if key.Otherwise != "" {
			help += " Default: " + key.Otherwise + "."
		}
		fmt.Fprintf(&lines, "        %s: {%s, description: %q}\n", key.Name, schema, help)
	}
	return lines.String()
}
