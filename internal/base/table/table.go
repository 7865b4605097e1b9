// Package table prints rows of figures for people.
package table

import (
	"fmt"
	"io"
	"strings"
	"unicode/utf8"
)

// Table is a header and rows of the same length.
type Table struct {
	Header []string
	Rows   [][]string
	// Labels is how many leading columns are words. The rest align to the right.
	Labels int
}

// New returns a table with one column of labels.
func New(header ...string) *Table { return &Table{Header: header, Labels: 1} }

// Add appends a row.
func (t *Table) Add(cells ...string) { t.Rows = append(t.Rows, cells) }

// Write prints the table in aligned columns.
func (t *Table) Write(w io.Writer) {
	all := append([][]string{t.Header}, t.Rows...)
	widths := make([]int, len(t.Header))
	for _, row := range all {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	for _, row := range all {
		var line strings.Builder
		for i, cell := range row {
			if i < t.Labels {
				fmt.Fprintf(&line, "%-*s  ", widths[i], cell)
			} else {
				fmt.Fprintf(&line, "%*s  ", widths[i], cell)
			}
		}
		fmt.Fprintln(w, strings.TrimRight(line.String(), " "))
	}
}

// Percent writes a fraction so that a small one does not pass for none.
func Percent(fraction float64) string {
	switch {
	case fraction == 0:
		return "0%"
	case fraction < 1e-5:
		return "<0.001%"
	case fraction < 1e-3:
		return fmt.Sprintf("%.3f%%", 100*fraction)
	case fraction < 1e-2:
		return fmt.Sprintf("%.2f%%", 100*fraction)
	}
	return fmt.Sprintf("%.1f%%", 100*fraction)
}

// Milliseconds writes a time given in milliseconds.
func Milliseconds(ms float64) string {
	if ms >= 10 {
		return fmt.Sprintf("%.1f ms", ms)
	}
	return fmt.Sprintf("%.2f ms", ms)
}
