package etcd

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
)

var errWrongPassword = errors.New("the user or the password is wrong")

// readPassword drops only the line ends after the password, since anything else may be part of it.
func readPassword(path string) (string, error) {
	content, err := readText("password_file", path)
	if err != nil {
		return "", err
	}
	if strings.TrimSpace(string(content)) == "" {
		return "", fmt.Errorf("cannot use password_file: %s is empty, or has only white space: write the password in it", path)
	}
	return strings.TrimRight(string(content), "\r\n"), nil
}

// explainLogIn adds to a refused password whatever looks like a slip in its file. It shows none of the password.
func (e *endpoint) explainLogIn(err error) error {
	if slip := slipIn(e.password, e.config.User); slip != "" && errors.Is(err, errWrongPassword) {
		return fmt.Errorf("%w; the password_file %s %s, which was sent as part of the password: remove that, unless it is meant", err, e.config.PasswordFile, slip)
	}
	return err
}

func slipIn(password, user string) string {
	quoted := func(quote string) bool {
		return len(password) > 1 && strings.HasPrefix(password, quote) && strings.HasSuffix(password, quote)
	}
	switch {
	case strings.ContainsAny(password, "\r\n"):
		return "has more than one line"
	case strings.TrimRightFunc(password, unicode.IsSpace) != password:
		return "has trailing white space, such as spaces or tabs"
	case strings.TrimLeftFunc(password, unicode.IsSpace) != password:
		return "has leading white space, such as spaces or tabs"
	case strings.ContainsFunc(password, func(r rune) bool { return !unicode.IsPrint(r) }):
		return "has an invisible character"
	case quoted(`"`), quoted("'"):
		return "has a pair of quotes"
	case strings.HasPrefix(password, user+":"):
		return "begins with the user's name"
	case strings.Contains(strings.ToLower(password), "password="):
		return "begins with the name of a variable"
	}
	return ""
}
