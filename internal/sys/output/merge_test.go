package output

import (
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/holdfast/holdfast/internal/dev/check"
)

// timed makes an output whose pieces were written at those seconds.
func timed(t *testing.T, seconds []int64, pieces ...string) string {
	path := write(t, strings.Join(pieces, ""))
	var marks []byte
	var offset int64
	for i, piece := range pieces {
		offset += int64(len(piece))
		marks, _ = binary.Append(marks, binary.LittleEndian, mark{offset, seconds[i] * 1e9})
	}
	check.NoError(t, os.WriteFile(TimesOf(path), marks, 0o600))
	check.NoError(t, os.Chtimes(path, time.Time{}, time.Unix(seconds[len(seconds)-1], 0)))
	return path
}

func merged(t *testing.T, m Merge, paths map[string]string) (lines []Line) {
	m.List = func() (map[string]string, error) { return paths, nil }
	m.Flush = func() error { return nil }
	m.Each = func(line Line) error {
		lines = append(lines, line)
		return nil
	}
	check.NoError(t, m.Run(t.Context()))
	return lines
}

func spell(lines ...Line) string {
	var words []string
	for _, line := range lines {
		word := line.Name + ":" + line.Text
		if line.Partial {
			word += "…"
		}
		words = append(words, word)
	}
	return strings.Join(words, " ")
}

func TestMergedLinesAreWholeAndInTheOrderOfTheirTimes(t *testing.T) {
	paths := map[string]string{
		"a":    timed(t, []int64{1, 3, 5}, "one\nth", "ree\n", "five"),
		"b":    timed(t, []int64{2, 4}, "two\n", "four\n\n"),
		"none": write(t, "") + ".missing",
	}
	for want, m := range map[string]Merge{
		"a:one b:two a:three b:four b: a:five…": {Lines: AllLines},
		"a:three b:four b: a:five…":             {Lines: AllLines, Since: time.Unix(3, 0)},
		"b: a:five…":                            {Lines: 1},
		"a:five…":                               {Lines: 2, Since: time.Unix(5, 0)},
		"":                                      {Lines: 0},
	} {
		check.Same(t, fmt.Sprint("the last ", m.Lines, " lines since ", m.Since), spell(merged(t, m, paths)...), want)
	}
}

func TestAFileWithMoreMarksThanAreHeldKeepsItsTimes(t *testing.T) {
	var seconds []int64
	var pieces []string
	for i := range int64(3 * marksAtOnce) {
		seconds = append(seconds, i)
		pieces = append(pieces, fmt.Sprintln(i))
	}
	lines := merged(t, Merge{Lines: AllLines}, map[string]string{"a": timed(t, seconds, pieces...)})
	check.Same(t, "the number of lines", len(lines), len(pieces))
	for _, line := range lines {
		check.Same(t, "the time of a line", fmt.Sprint(line.Time.Unix()), line.Text)
	}
}

func TestALongLineIsSplitBetweenCharacters(t *testing.T) {
	long := strings.Repeat("€", maxLine/2)
	lines := merged(t, Merge{Lines: AllLines}, map[string]string{"a": write(t, long+"\n")})
	check.Same(t, "the number of pieces", len(lines), 2)
	check.Same(t, "the first is partial and valid", lines[0].Partial && utf8.ValidString(lines[0].Text), true)
	check.Same(t, "they make the line", lines[0].Text+lines[1].Text == long, true)
}

func TestAMergeBeginsAfterWhatWasTrimmed(t *testing.T) {
	path := write(t, strings.Repeat("a whole line\n", 10_000))
	check.NoError(t, Trim(path, 32<<10))
	lines := merged(t, Merge{Lines: AllLines}, map[string]string{"a": path})
	check.Same(t, "some lines are left, but not all", len(lines) > 0 && len(lines) < 10_000, true)
	check.Same(t, "the first", lines[0].Text, "a whole line")
}

func TestAFollowerSeesNewFilesAndTheEndsOfLines(t *testing.T) {
	a := write(t, "old\nlast\n")
	paths := map[string]string{"a": a}
	add := func(text string) {
		file, err := os.OpenFile(a, os.O_WRONLY|os.O_APPEND, 0)
		check.NoError(t, err)
		defer file.Close()
		_, err = file.WriteString(text)
		check.NoError(t, err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	// Each step is taken once the follower has shown what the one before it wrote.
	steps := []struct {
		shown string
		next  func()
	}{
		{"a:last", func() { paths["b"] = write(t, "1\n2\n") }},
		{"b:1 b:2", func() { add("whole\nha") }},
		{"a:whole", func() { add("lf\nprompt>") }},
		{"a:half", func() {}},
		{"a:prompt>…", func() { check.NoError(t, os.WriteFile(a, []byte("emptied\n"), 0o600)) }},
		{"a:emptied", func() { check.NoError(t, os.Rename(write(t, "another file\n"), a)) }},
		{"a:another file", cancel},
	}
	var round []Line
	check.NoError(t, Merge{
		Lines: 1, Follow: true,
		List: func() (map[string]string, error) { return paths, nil },
		Each: func(line Line) error {
			round = append(round, line)
			return nil
		},
		Flush: func() error {
			if len(round) > 0 {
				check.Same(t, "what was shown", spell(round...), steps[0].shown)
				steps[0].next()
				steps = steps[1:]
				round = nil
			}
			return nil
		},
	}.Run(ctx))
	check.Same(t, "steps that are left", len(steps), 0)
}
