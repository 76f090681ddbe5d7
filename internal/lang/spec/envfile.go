package spec

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/holdfast/holdfast/internal/base/text"
)

// MaxEnvFile is the limit on an env_file.
const MaxEnvFile = 1 << 20

// lineEnds also has what shows where files were joined, even if the first lacked its last
// newline: the next one's byte-order mark, or the Ctrl-Z with which Windows ends a copy.
const lineEnds = "\n\ufeff\x1a"

// ParseEnvFile reads the NAME=value lines that shells, systemd, docker and dotenv
// have in common. Nothing in a value is expanded. No error shows a value.
func ParseEnvFile(content []byte) (map[string]string, error) {
	decoded, err := text.UTF8(content)
	all := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(decoded))
	if mixesEncodings(content, all) {
		return nil, errors.New("it is partly UTF-16 and partly another encoding, as when files are joined: save each part as UTF-8")
	}
	if err != nil {
		return nil, fmt.Errorf("line %d: %w: save the file as UTF-8", strings.Count(all, "\n")+1, err)
	}
	all += "\n"
	env := map[string]string{}
	for rest := all; ; {
		rest = strings.TrimLeftFunc(rest, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(lineEnds, r) })
		if rest == "" {
			return env, nil
		}
		if rest[0] == '#' || rest[0] == ';' {
			_, rest = cutLine(rest)
			continue
		}
		name, value, after, err := assignment(rest)
		if err := cmp.Or(err, CheckEnv(name, value)); err != nil {
			return nil, fmt.Errorf("line %d: %w", strings.Count(all[:len(all)-len(rest)], "\n")+1, err)
		}
		env[name] = value
		rest = after
	}
}

// mixesEncodings finds the joints that would otherwise be read as Chinese text, or as part of a comment.
func mixesEncodings(content []byte, decoded string) bool {
	if bytes.IndexByte(content, 0) < 0 {
		return false
	}
	// An = with no zero byte on either side is UTF-8, and one with a zero beside it is UTF-16.
	// Whole names are asked for, since half of a Chinese character can be the byte of an =.
	inUTF8 := regexp.MustCompile(`[A-Z_][A-Z0-9_]{2}=[!-~]{2}|[A-Za-z0-9_]=[ -~]*\r?\n(?:[ -~]{2}|$)`).Match(content)
	inUTF16 := regexp.MustCompile(`\w\x00(?: \x00)?=\x00`).Match(content)
	const markInOtherOrder = '\ufffe'
	return inUTF8 && inUTF16 || strings.ContainsRune(decoded, markInOtherOrder)
}

// cutLine returns the first line, and the rest from that line's end on.
func cutLine(lines string) (line, rest string) {
	if end := strings.IndexAny(lines, lineEnds); end >= 0 {
		return lines[:end], lines[end:]
	}
	return lines, ""
}

// cutName reads the NAME= at the start of lines.
func cutName(lines string) (name, rest string, exported, found bool) {
	line, _ := cutLine(lines)
	left, _, hasValue := strings.Cut(line, "=")
	words := strings.Fields(left)
	exported = len(words) == 2 && words[0] == "export"
	if !hasValue || len(words) != 1 && !exported {
		return "", "", false, false
	}
	return words[len(words)-1], lines[len(left)+1:], exported, true
}

// checkName refuses what is more likely a stray line, or another syntax, than the name of a variable.
func checkName(name string) error {
	if at := strings.IndexFunc(name, func(r rune) bool { return !unicode.IsGraphic(r) }); at >= 0 {
		invisible, _ := utf8.DecodeRuneInString(name[at:])
		return fmt.Errorf("the name has the invisible character %U: type it again", invisible)
	}
	switch {
	case strings.ContainsAny(name[len(name)-1:], "+:?"):
		return errors.New("only a plain = can follow a name: write NAME=value")
	case strings.ContainsAny(name[:1], "-+/\\\"'$&|<>[{("):
		return errors.New("write NAME=value, begin a comment with #, or end the line before with a backslash to continue it")
	}
	return nil
}

// isShellName reports whether a shell would take the word for a variable's name.
func isShellName(word string) bool {
	const letters = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz_"
	return word != "" && strings.ContainsAny(word[:1], letters) && strings.Trim(word, letters+"0123456789") == ""
}

// assignment reads one from the start of lines, which end in a newline.
func assignment(lines string) (name, value, rest string, err error) {
	name, rest, exported, found := cutName(lines)
	if !found {
		return "", "", "", errors.New("write NAME=value, or begin a comment with #")
	}
	if err := checkName(name); err != nil {
		return "", "", "", err
	}
	// A quoted value may begin on the next line.
	switch start := strings.TrimLeft(strings.TrimPrefix(strings.TrimLeft(rest, " \t"), "\\\n"), " \t"); {
	case strings.HasPrefix(start, `"`), strings.HasPrefix(start, "'"):
		value, rest, err = quotedValue(start)
	case strings.HasPrefix(start, "\ufeff"):
		err = errors.New("begins with a byte-order mark: remove that, or if another file begins there, end the line before it")
	default:
		value, rest, err = bareValue(rest)
		if err == nil && exported && hasSecondAssignment(value) {
			err = errors.New("seems to be followed by another variable: give each its own line, or put the value in quotes")
		}
	}
	if err != nil {
		return "", "", "", fmt.Errorf("the value of %s %w", name, err)
	}
	return name, value, rest, nil
}

func hasSecondAssignment(value string) bool {
	words := strings.Fields(value)
	for _, word := range words[min(1, len(words)):] {
		if name, _, found := strings.Cut(word, "="); found && isShellName(name) {
			return true
		}
	}
	return false
}

// bareValue reads a value that has no quotes, over all the lines that continue it.
func bareValue(lines string) (value, rest string, err error) {
	var read strings.Builder
	for rest = lines; ; rest = rest[1:] {
		var line string
		line, rest = cutLine(rest)
		// A # begins a comment only after a space, which may have ended the line before.
		if strings.HasPrefix(line, "#") && strings.HasSuffix(read.String(), " ") {
			line = ""
		}
		code, _, _ := strings.Cut(line, " #")
		code, _, _ = strings.Cut(code, "\t#")
		continues, err := isContinued(code, code != line, rest)
		if err != nil {
			return "", "", err
		}
		if !continues {
			read.WriteString(code)
			return strings.TrimSpace(read.String()), rest, nil
		}
		read.WriteString(code[:len(code)-1])
	}
}

// isContinued decides what a backslash at the end of a line means. Shells and systemd
// join the next line to it, while docker keeps it, as the path C:\data\ needs.
func isContinued(code string, hadComment bool, rest string) (bool, error) {
	trimmed := strings.TrimRight(code, " \t")
	before, hasBackslash := strings.CutSuffix(trimmed, `\`)
	if !hasBackslash || strings.HasSuffix(before, `\`) {
		return false, nil
	}
	afterSpace := strings.TrimRight(before, " \t") != before
	if hadComment || trimmed != code || rest[0] != '\n' {
		if afterSpace {
			return false, errors.New("has something after the backslash that would continue it: end the line there, or put the value in single quotes")
		}
		return false, nil
	}
	next, _ := cutLine(rest[1:])
	name, _, _, isAssignment := cutName(next)
	startsVariable := isAssignment && isShellName(name) && next == strings.TrimLeft(next, " \t")
	startsNothing := strings.TrimSpace(next) == "" || strings.HasPrefix(strings.TrimSpace(next), "#")
	isWindowsPath := !afterSpace && (strings.Contains(before, `\`) || strings.HasSuffix(before, ":") && len(strings.TrimSpace(before)) == 2)
	switch {
	case startsNothing:
		return afterSpace, nil
	case isWindowsPath && isAssignment && checkName(name) == nil:
		return false, nil
	case startsVariable:
		return false, errors.New("ends in a backslash, yet the next line looks like another variable: " +
			"to join them put the value in double quotes, and to keep the backslash in single quotes")
	}
	return true, nil
}

func quotedValue(lines string) (value, rest string, err error) {
	value, rest, err = unquote(lines)
	if err != nil {
		return "", "", err
	}
	trailer, rest := cutLine(rest)
	if trailer := strings.TrimSpace(trailer); trailer != "" && trailer[0] != '#' {
		return "", "", errors.New("goes on after its closing quote: put all of it in one pair")
	}
	return value, rest, nil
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
			if quoted[i+1] == '\n' {
				i++
				continue
			}
			if at := strings.IndexByte("n\"\\$`", quoted[i+1]); at >= 0 {
				c = "\n\"\\$`"[at]
				i++
			}
		}
		read.WriteByte(c)
	}
	return "", "", errors.New("has no closing quote")
}
