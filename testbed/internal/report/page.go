package report

import (
	"bytes"
	_ "embed"
	"errors"
	"fmt"
	"html/template"
	"path/filepath"
	"strings"
	"unicode"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

// PageFile is the report's name in its folder.
const PageFile = "report.html"

//go:embed page.html
var pageText string

var pageTemplate = template.Must(template.New(PageFile).Funcs(template.FuncMap{"anchor": anchor}).Parse(pageText))

// A page stays light. Beyond so many bytes it refers to the drawings' own files, and a table ends after so many rows.
const maxDrawn, maxRows = 1_000_000, 1000

// Page is a report.
type Page struct {
	Title    string
	Intro    []string
	Warnings []string
	Sections []Section
}

// Section is a part of a page.
type Section struct {
	Title, Note string
	// Details is the path of a report that has more.
	Details  string
	Verdicts []Verdict
	Tables   []*table.Table
	Figures  []Figure
	Networks []result.Layout
	// Listing is folded away until it is asked for.
	Listing string
}

// Verdict is a claim beside its measurement.
type Verdict struct {
	Claim, Published, Measured, Tolerance, Reason string
	// Verdict is "holds", "differs" or other words, and Section the title of the one with its plots.
	Verdict, Section string
}

// picture is a drawing as the template shows it. Without its SVG it is read from its file.
type picture struct {
	Name, Title, Caption string
	SVG                  template.HTML
}

type tableView struct {
	table.Table
	LeftOut int
}

type sectionView struct {
	Section
	Tables         []tableView
	Wide, Pictures []picture
}

func anchor(title string) string { return strings.ToLower(FileName(title)) }

func (p Page) figures() (all []Figure) {
	for _, s := range p.Sections {
		all = append(all, s.Figures...)
	}
	return all
}

// Write stores the page in dir, and each drawing with its numbers in dir/plots.
func (p Page) Write(dir string) error {
	plots := &plotWriter{dir: filepath.Join(dir, "plots"), names: fileNames{}, colours: newPalette(p.figures())}
	var sections []sectionView
	for _, s := range p.Sections {
		if len(s.Verdicts)+len(s.Tables)+len(s.Networks)+len(s.Figures)+len(s.Listing) > 0 {
			sections = append(sections, plots.view(s))
		}
	}
	var html bytes.Buffer
	if err := errors.Join(plots.err, pageTemplate.Execute(&html, struct {
		Page
		Sections []sectionView
	}{p, sections})); err != nil {
		return err
	}
	return result.WriteFile(filepath.Join(dir, PageFile), html.Bytes())
}

type plotWriter struct {
	dir     string
	names   fileNames
	colours palette
	drawn   int
	err     error
}

func (w *plotWriter) view(s Section) sectionView {
	view := sectionView{Section: s}
	for _, t := range s.Tables {
		shown := min(len(t.Rows), maxRows)
		view.Tables = append(view.Tables, tableView{table.Table{Header: t.Header, Rows: t.Rows[:shown], Labels: t.Labels}, len(t.Rows) - shown})
	}
	for _, l := range s.Networks {
		view.Wide = append(view.Wide, w.add(Figure{Name: "topology", Title: "Topology"}, topologySVG(l), topologyCSV(l)))
	}
	for _, f := range s.Figures {
		svg, err := f.svg(w.colours)
		if err != nil && w.err == nil {
			w.err = fmt.Errorf("draw %s: %w", f.Name, err)
		}
		view.Pictures = append(view.Pictures, w.add(f, svg, f.CSV()))
	}
	return view
}

func (w *plotWriter) add(f Figure, svg, csv []byte) picture {
	p := picture{Name: w.names.take(f.Name), Title: f.Title, Caption: f.Caption}
	if path := filepath.Join(w.dir, p.Name); w.err == nil {
		w.err = errors.Join(result.WriteFile(path+".svg", svg), result.WriteFile(path+".csv", csv))
	}
	w.drawn += len(svg)
	if w.drawn <= maxDrawn {
		p.SVG = template.HTML(svg[max(bytes.Index(svg, []byte("<svg")), 0):]) // both kinds of drawing escape their text
	}
	return p
}

// fileNames counts how often each has been asked for.
type fileNames map[string]int

func (used fileNames) take(text string) string {
	name := FileName(text)
	key := strings.ToLower(name) // some file systems ignore case
	used[key]++
	if used[key] > 1 {
		return fmt.Sprintf("%s.%d", name, used[key])
	}
	return name
}

// FileName turns any text into a short name that is safe everywhere.
func FileName(text string) string {
	words := strings.FieldsFunc(text, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) && r != '_' && r != '.' })
	name := []rune(strings.Trim(strings.Join(words, "-"), ".-"))
	return strings.TrimRight(string(name[:min(len(name), 60)]), ".")
}
