package trace

import (
	"encoding/csv"
	"errors"
	"io"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/units"
)

// spreadsheetError matches a row that would otherwise pass for a comment.
var spreadsheetError = regexp.MustCompile(`(?m)^#(N/A|[A-Z/0]+[!?]|#+[,;\t])`)

// tableReader takes the rows of a list of packets, or of frames.
type tableReader struct {
	*recording
	columns
	list    *frameList
	listed  []Packet
	last    time.Duration
	largest units.Size
}

func (r *recording) readTable(name string, data []byte) error {
	text, err := tomlfile.Text(name, data)
	if err != nil {
		return err
	}
	text = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n")
	if at := spreadsheetError.FindStringIndex(text); at != nil {
		return &setting.Error{File: name, Line: 1 + strings.Count(text[:at[0]], "\n"), Problem: "has a spreadsheet's error in place of a number; correct it, or remove the row"}
	}
	rows := csv.NewReader(strings.NewReader(text))
	rows.Comma, rows.Comment, rows.FieldsPerRecord, rows.ReuseRecord = delimiter(text), '#', -1, true
	rows.TrimLeadingSpace, rows.LazyQuotes = rows.Comma != '\t', rows.Comma == '\t'
	t := tableReader{recording: r, columns: columns{size: 1, unit: time.Second, decimalComma: rows.Comma != ','}}
	for r.count+len(t.listed) <= MaxPackets {
		row, err := rows.Read()
		if errors.Is(err, io.EOF) {
			t.finish()
			return nil
		}
		if err != nil {
			return &setting.Error{File: name, Problem: err.Error()}
		}
		if err := t.take(row); err != nil {
			line, _ := rows.FieldPos(0)
			return &setting.Error{File: name, Line: line, Problem: err.Error()}
		}
	}
	return tooLong(name)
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

func words(row []string) string { return strings.Join(strings.Fields(strings.Join(row, " ")), " ") }

func (t *tableReader) take(row []string) error {
	for len(row) > 0 && strings.TrimSpace(row[len(row)-1]) == "" {
		row = row[:len(row)-1]
	}
	if len(row) == 0 {
		return nil
	}
	if t.width == 0 {
		t.width = 2
		if i := slices.IndexFunc(frameLists, func(l frameList) bool { return l.shape.MatchString(words(row)) }); i >= 0 {
			t.list = &frameLists[i]
		} else if isHeader, err := t.readHeader(row); isHeader || err != nil {
			return err
		}
	}
	if t.list == nil {
		return t.takePacket(row)
	}
	frame, err := t.list.read(words(row))
	t.listed = append(t.listed, frame)
	return err
}

func (t *tableReader) takePacket(row []string) error {
	if t.isNotIP(row) {
		return nil
	}
	p, err := t.packet(row)
	if err != nil {
		return err
	}
	if t.count > 0 && p.At < t.last && (!t.exported || p.At < t.last-time.Second) {
		return errors.New("the time is earlier than the row before; give times since the start, in rising order")
	}
	t.learnLinkHeader(row, p.Size)
	t.last, t.largest = p.At, max(t.largest, p.Size)
	t.add(t.flow(row), p)
	return nil
}

func (t *tableReader) finish() {
	if t.list != nil {
		t.addFrames(t.listed)
		return
	}
	if t.names == nil && t.largest == stream.MaxPacket+ethernetHeader {
		t.linkHeader = ethernetHeader
		t.remark("has no header, and sizes up to 1514, so they are taken for Ethernet frames of 14 bytes more than the packet; to be sure, begin it with the names frame.time_epoch and frame.len")
	}
	if slices.Contains(t.names, "info") {
		t.joinPortless()
	}
	for _, packets := range t.flows {
		for i := range packets {
			packets[i].Size = max(packets[i].Size-t.linkHeader, 1)
		}
	}
}

// joinPortless makes one flow of all between two hosts if some of it has no ports.
// Wireshark's Info leaves them out for a packet that it can say more about, such as one of TLS.
func (t *tableReader) joinPortless() {
	for _, f := range t.largestFirst() {
		if hosts := (flow{end{host: f.src.host}, end{host: f.dst.host}}); f != hosts && t.flows[hosts] != nil {
			t.flows[hosts] = append(t.flows[hosts], t.flows[f]...)
			delete(t.flows, f)
		}
	}
}
