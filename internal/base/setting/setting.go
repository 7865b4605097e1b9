// Package setting describes what is wrong with a setting, so that the code
// that checks a value need not know which file it came from.
package setting

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Error is bad input. Its Problem says what to write instead.
type Error struct {
	File    string // or the flag that gave the value
	Line    int    // 0 if unknown
	Key     string // a dotted path
	Problem string
}

func (e *Error) Error() string {
	place := e.File
	if e.Line > 0 {
		place = fmt.Sprintf("%s:%d", e.File, e.Line)
	}
	parts := slices.DeleteFunc([]string{place, e.Key, e.Problem}, func(s string) bool { return s == "" })
	return strings.Join(parts, ": ")
}

// Errorf returns an *Error about key.
func Errorf(key, format string, args ...any) error {
	return &Error{Key: key, Problem: fmt.Sprintf(format, args...)}
}

// Within places err in the named table. It returns nil if err is nil.
func Within(table string, err error) error {
	if err == nil {
		return nil
	}
	inner, ok := errors.AsType[*Error](err)
	if !ok {
		return &Error{Key: table, Problem: err.Error()}
	}
	outer := *inner
	outer.Key = strings.Trim(table+"."+inner.Key, ".")
	return &outer
}

// Require returns an *Error about key unless ok.
func Require(ok bool, key, format string, args ...any) error {
	if ok {
		return nil
	}
	return Errorf(key, format, args...)
}

// Between requires low <= value <= high. NaN fails.
func Between[T ~int | ~int64 | ~float64](key string, value, low, high T) error {
	return Require(value >= low && value <= high, key, "is %v; it must be from %v to %v", value, low, high)
}

// OneOf requires value to be among choices.
func OneOf[T ~string](key string, value T, choices ...T) error {
	if slices.Contains(choices, value) {
		return nil
	}
	names := make([]string, len(choices))
	for i, c := range choices {
		names[i] = string(c)
	}
	return Errorf(key, "%q is not known; %s", string(value), Suggest(string(value), names))
}

// Suggest lists the choices, led by the nearest if word looks like a slip.
func Suggest(word string, choices []string) string {
	if len(choices) == 0 {
		return "there is nothing to choose here, so remove it"
	}
	list := "choose from " + strings.Join(choices, ", ")
	word = strings.ToLower(word)
	nearest := slices.MinFunc(choices, func(a, b string) int { return distance(word, a) - distance(word, b) })
	if distance(word, nearest) > (len(nearest)+1)/3 {
		return list
	}
	return fmt.Sprintf("did you mean %q? Otherwise %s", nearest, list)
}

// distance is the Levenshtein distance.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

// DSCP checks the optional key "dscp".
func DSCP(dscp *uint8) error {
	if dscp == nil {
		return nil
	}
	return Between("dscp", int(*dscp), 0, 63)
}
