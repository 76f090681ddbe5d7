// Package duration reads and writes the durations that users type.
package duration

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

const examples = "write it like 500ms, 30s, 1h30m, 75min or 2d"

// Parse reads a positive duration: one or more numbers, each with a unit.
func Parse(text string) (time.Duration, error) {
	rest := strings.TrimSpace(text)
	if strings.HasPrefix(rest, "-") {
		return 0, fmt.Errorf("duration %q is negative: it must be more than zero", text)
	}
	var total time.Duration
	for {
		var number, name string
		number, rest = cutWhile(rest, isNumeric)
		name, rest = cutWhile(rest, func(r rune) bool { return r != ' ' && !isNumeric(r) })
		value, err := strconv.ParseFloat(number, 64)
		if err != nil {
			return 0, fmt.Errorf("invalid duration %q: %s", text, examples)
		}
		if name == "" {
			return 0, fmt.Errorf("duration %q needs a unit: write %ss for seconds or %smin for minutes", text, number, number)
		}
		size := unit(name)
		if size == 0 {
			return 0, fmt.Errorf("duration %q has the unknown unit %q: %s", text, name, examples)
		}
		part, ok := scale(number, value, size)
		if !ok || total+part < total {
			return 0, fmt.Errorf("duration %q is too long: the limit is 292 years", text)
		}
		total += part
		if rest == "" {
			break
		}
	}
	if total == 0 {
		return 0, fmt.Errorf("duration %q is zero: it must be more than that", text)
	}
	return total, nil
}

// scale multiplies the whole and fractional parts apart, since a float64
// cannot count the nanoseconds of a long duration exactly.
func scale(number string, value float64, size time.Duration) (time.Duration, bool) {
	if value*float64(size) >= math.MaxInt64 {
		return 0, false
	}
	digits, decimals, _ := strings.Cut(number, ".")
	whole, _ := strconv.ParseInt("0"+digits, 10, 64)
	fraction, _ := strconv.ParseFloat("0."+decimals, 64)
	part := time.Duration(whole)*size + time.Duration(math.Round(fraction*float64(size)))
	return part, part >= 0
}

func isNumeric(r rune) bool { return r == '.' || '0' <= r && r <= '9' }

func cutWhile(s string, keep func(rune) bool) (head, tail string) {
	tail = strings.TrimLeftFunc(s, keep)
	return s[:len(s)-len(tail)], strings.TrimLeft(tail, " ")
}

func unit(name string) time.Duration {
	switch name {
	case "ns":
		return time.Nanosecond
	case "us", "µs":
		return time.Microsecond
	case "ms":
		return time.Millisecond
	case "s", "sec", "secs", "second", "seconds":
		return time.Second
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute
	case "h", "hr", "hrs", "hour", "hours":
		return time.Hour
	case "d", "day", "days":
		return 24 * time.Hour
	}
	return 0
}

// Format writes d exactly, without trailing zero units: 2m rather than 2m0s.
func Format(d time.Duration) string {
	text := d.String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}

// Rough writes d to the precision that a person wants of an age.
func Rough(d time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case d < time.Second:
		return Format(max(d, 0).Round(time.Millisecond))
	case d < time.Hour:
		return Format(d.Round(time.Second))
	case d < 2*day:
		return Format(d.Round(time.Minute))
	}
	return fmt.Sprintf("%dd", d/day)
}

// Since reads a moment, written as a duration before now, a date and time, or a time today.
// The empty one is the zero time.
func Since(text string, now time.Time) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	if ago, err := Parse(strings.TrimSuffix(text, " ago")); err == nil {
		return now.Add(-ago), nil
	}
	for _, layout := range []string{time.RFC3339, time.DateTime, "2006-01-02T15:04:05", "2006-01-02 15:04", time.DateOnly} {
		if at, err := time.ParseInLocation(layout, text, now.Location()); err == nil {
			return at, nil
		}
	}
	for _, layout := range []string{time.TimeOnly, "15:04"} {
		if at, err := time.Parse(layout, text); err == nil {
			return time.Date(now.Year(), now.Month(), now.Day(), at.Hour(), at.Minute(), at.Second(), at.Nanosecond(), now.Location()), nil
		}
	}
	return time.Time{}, fmt.Errorf("invalid time %q: write a duration such as 10min, or a time such as \"2026-03-01 14:30\"", text)
}

// Doubled returns first, doubled so many times, up to limit.
func Doubled(first time.Duration, times int, limit time.Duration) time.Duration {
	return min(first<<min(times, 20), limit)
}
