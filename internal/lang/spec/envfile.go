package spec

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/holdfast/holdfast/internal/base/text"
)

// MaxEnvFile is the limit on an env_file.
const MaxEnvFile = 1 << 20

// ParseEnvFile reads the NAME=value lines that shells, systemd, docker and dotenv
// have in common. Nothing in a value is expanded. No error shows a value.
func ParseEnvFile(content []byte) (map[string]string, error) {
	decoded, err := text.UTF8(content)
	all := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(decoded))
	if err != nil {
		return nil, fmt.Errorf("line %d: %w: save the file as UTF-8", strings.Count(all, "\n")+1, err)
	}
	env := map[string]string{}
	for rest := strings.TrimSpace(all) + "\n"; rest != ""; rest = strings.TrimLeftFunc(rest, unicode.IsSpace) {
		if rest[0] == '#' || rest[0] == ';' || rest[0] == '\n' {
			_, rest, _ = strings.Cut(rest, "\n")
			continue
		}
		name, value, after, err := assignment(rest)
		if err = cmp.Or(err, CheckEnv(name, value)); err != nil {
			read := len(strings.TrimRightFunc(all, unicode.IsSpace)) + 1 - len(rest)
			return nil, fmt.Errorf("line %d: %w", strings.Count(all[:read], "\n")+1, err)
		}
		env[name], rest = value, after
	}
	return env, nil
}

// assignment reads one from the start of lines, which end in a newline.
func assignment(lines string) (name, value, rest string, err error) {
	line, _, _ := strings.Cut(lines, "\n")
	left, _, hasValue := strings.Cut(line, "=")
	words := strings.Fields(left)
	if len(words) == 2 && words[0] == "export" {
		words = words[1:]
	}
	if !hasValue || len(words) != 1 {
		return "", "", "", errors.New("write NAME=value, or begin a comment with #")
	}
	name, rest = words[0], lines[len(left)+1:]
	if quoted := strings.TrimLeft(rest, " \t"); quoted[0] != '"' && quoted[0] != '\'' {
		value, rest, _ = strings.Cut(rest, "\n")
		value, _, _ = strings.Cut(value, " #")
		value, _, _ = strings.Cut(value, "\t#")
		return name, strings.TrimSpace(value), rest, nil
	} else if value, rest, err = unquote(quoted); err != nil {
		return name, "", "", fmt.Errorf("the value of %s %w", name, err)
	}
	trailer, rest, _ := strings.Cut(rest, "\n")
	if trailer = strings.TrimSpace(trailer); trailer != "" && trailer[0] != '#' {
		return name, "", "", fmt.Errorf("the value of %s goes on after its closing quote: put all of it in one pair", name)
	}
	return name, value, rest, nil
}

// unquote reads up to the closing quote, over any number of lines. Only double
// quotes have escapes, and a backslash before anything else stays, as in C:\Users.
func unquote(quoted string) (value, rest string, err error) {
	var read strings.Builder
	for i := 1; i < len(quoted); i++ {
		c := quoted[i]
		if c == quoted[0] {
			return read.String(), quoted[i+1:], nil
		}
		if c == '\\' && quoted[0] == '"' {
			if at := strings.IndexByte("n\"\\$`", quoted[i+1]); at >= 0 {
				c, i = "\n\"\\$`"[at], i+1
			}
		}
		read.WriteByte(c)
	}
	return "", "", errors.New("has no closing quote")
}
