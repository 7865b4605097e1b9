package trace

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/units"
)

// The headers that are understood, without case, spaces or punctuation.
var (
	timeHeaders = map[string]time.Duration{
		"time": time.Second, "times": time.Second, "timestamp": time.Second, "seconds": time.Second,
		"frametimerelative": time.Second, "frametimeepoch": time.Second,
		"timems": time.Millisecond, "timeus": time.Microsecond, "timens": time.Nanosecond,
	}
	sizeHeaders = []string{"size", "sizeb", "sizebytes", "bytes", "length", "len", "iplen"}
)

// spreadsheetError matches a row that would otherwise pass for a comment.
var spreadsheetError = regexp.MustCompile(`(?m)^#(N/A|[A-Z/0]+[!?]|#+[,;\t])`)

// layout says where a row's two values are.
type layout struct {
	time, size   int
	unit         time.Duration
	decimalComma bool
}

func parseCSV(name string, data []byte) (packets []Packet, err error) {
	text, err := tomlfile.Text(name, data)
	if err != nil {
		return nil, err
	}
	text = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n")
	if at := spreadsheetError.FindStringIndex(text); at != nil {
		return nil, &setting.Error{File: name, Line: 1 + strings.Count(text[:at[0]], "\n"), Problem: "has a spreadsheet's error in place of a number; correct it, or remove the row"}
	}
	r := csv.NewReader(strings.NewReader(text))
	r.Comma, r.Comment, r.FieldsPerRecord, r.ReuseRecord = delimiter(text), '#', -1, true
	r.TrimLeadingSpace = r.Comma != '\t'
	l := layout{time: 0, size: 1, unit: time.Second, decimalComma: r.Comma != ','}
	for width := 0; len(packets) <= MaxPackets; {
		row, err := r.Read()
		if errors.Is(err, io.EOF) {
			return packets, nil
		}
		if err != nil {
			return nil, &setting.Error{File: name, Problem: err.Error()}
		}
		for len(row) > 0 && strings.TrimSpace(row[len(row)-1]) == "" {
			row = row[:len(row)-1]
		}
		if len(row) == 0 {
			continue
		}
		if width == 0 && l.readHeader(row) {
			width = len(row)
			continue
		}
		width = max(width, 2)
		p, err := l.readRow(row, width)
		if err == nil && len(packets) > 0 && p.At < packets[len(packets)-1].At {
			err = errors.New("the time is earlier than the row before; give times since the start, in rising order")
		}
		if err != nil {
			line, _ := r.FieldPos(0)
			return nil, &setting.Error{File: name, Line: line, Problem: err.Error()}
		}
		packets = append(packets, p)
	}
	return nil, tooLong(name)
}

// delimiter goes by the first line with data.
func delimiter(text string) rune {
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		for _, candidate := range ";\t,|" {
			if strings.ContainsRune(line, candidate) {
				return candidate
			}
		}
		break
	}
	return ' '
}

func (l *layout) readHeader(row []string) bool {
	names := make([]string, len(row))
	for i, cell := range row {
		names[i] = strings.Join(strings.FieldsFunc(strings.ToLower(cell), func(r rune) bool { return strings.ContainsRune(" \t\u00a0_.-/()[]", r) }), "")
	}
	timeAt := slices.IndexFunc(names, func(name string) bool { return timeHeaders[name] != 0 })
	sizeAt := slices.IndexFunc(names, func(name string) bool { return slices.Contains(sizeHeaders, name) })
	if timeAt < 0 || sizeAt < 0 {
		return false
	}
	l.time, l.size, l.unit = timeAt, sizeAt, timeHeaders[names[timeAt]]
	return true
}

func (l *layout) readRow(row []string, width int) (p Packet, err error) {
	const cure = `each row needs a time in seconds and a size in bytes, and a header calls them "time" and "size"`
	if len(row) > width || len(row) <= max(l.time, l.size) {
		return p, fmt.Errorf("the row has %d cells and not %d; %s", len(row), width, cure)
	}
	cell := strings.TrimSpace(row[l.time])
	if l.decimalComma {
		cell = strings.Replace(cell, ",", ".", 1)
	}
	at, err := strconv.ParseFloat(cell, 64)
	at *= float64(l.unit)
	if err != nil || !(math.Abs(at) < 4e18) {
		return p, fmt.Errorf("%q is not a time; %s", row[l.time], cure)
	}
	size, err := strconv.Atoi(strings.TrimSuffix(strings.TrimSpace(row[l.size]), ".0"))
	if err != nil || size < 1 || size > 1<<18 {
		return p, fmt.Errorf("%q is not a size from 1 to 262144, written without separators; %s", row[l.size], cure)
	}
	return Packet{time.Duration(math.Round(at)), units.Size(size)}, nil
}
