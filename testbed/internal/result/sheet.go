package result

import (
	"bytes"
	"encoding/csv"
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
)

// Sheet is a table of numbers. NaN is a value that is not known.
type Sheet struct {
	Columns []string
	Rows    [][]float64
}

// The first columns of a Result's Series and Delays.
const (
	Time     = "time_s"
	Quantile = "quantile"
)

// Column joins the parts of a column's name.
func Column(parts ...string) string { return strings.Join(parts, ".") }

// Values returns a column, or nil if there is none of that name.
func (s Sheet) Values(name ...string) (values []float64) {
	if i := slices.Index(s.Columns, Column(name...)); i >= 0 {
		for _, row := range s.Rows {
			values = append(values, row[i])
		}
	}
	return values
}

// CSV encodes the sheet, with unknown values as empty cells.
func (s Sheet) CSV() []byte {
	records := [][]string{s.Columns}
	for _, row := range s.Rows {
		cells := make([]string, len(row))
		for i, value := range row {
			cells[i] = Cell(value)
		}
		records = append(records, cells)
	}
	return EncodeCSV(records)
}

// Cell writes a number for a CSV file.
func Cell(value float64) string {
	if math.IsNaN(value) {
		return ""
	}
	return strconv.FormatFloat(value, 'f', -1, 64)
}

// EncodeCSV encodes records. Text that a spreadsheet would run as a formula
// gets an apostrophe in front.
func EncodeCSV(records [][]string) []byte {
	var out bytes.Buffer
	w := csv.NewWriter(&out)
	for _, record := range records {
		record = slices.Clone(record)
		for i, cell := range record {
			if cell == "" || !strings.ContainsAny(cell[:1], "=+-@\t\r") {
				continue
			}
			if _, err := strconv.ParseFloat(cell, 64); err != nil {
				record[i] = "'" + cell
			}
		}
		_ = w.Write(record) // a buffer takes everything
	}
	w.Flush()
	return out.Bytes()
}

func parseSheet(data []byte) (sheet Sheet, err error) {
	records, err := csv.NewReader(bytes.NewReader(data)).ReadAll()
	if err != nil || len(records) == 0 {
		return sheet, err
	}
	sheet.Columns = records[0]
	for _, record := range records[1:] {
		row := make([]float64, len(record))
		for i, cell := range record {
			if cell == "" {
				row[i] = math.NaN()
				continue
			}
			row[i], err = strconv.ParseFloat(cell, 64)
			if err != nil || math.IsInf(row[i], 0) {
				return sheet, errors.New("the cell " + strconv.Quote(cell) + " is not a number")
			}
		}
		sheet.Rows = append(sheet.Rows, row)
	}
	return sheet, nil
}
