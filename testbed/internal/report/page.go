package report

import (
	"bytes"
	"cmp"
	_ "embed"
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

var pageTemplate = template.Must(template.New(PageFile).Parse(pageText))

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
	Tables      []*table.Table
	Figures     []Figure
	Networks    []result.Layout
	// Listing is folded away until it is asked for.
	Listing string
}

// picture is a drawing as the template shows it.
type picture struct {
	Name, Title, Caption string
	SVG                  template.HTML
}

// Write stores the page in dir, and each drawing with its numbers in dir/plots.
func (p Page) Write(dir string) error {
	plots := plotWriter{dir: filepath.Join(dir, "plots"), used: map[string]int{}}
	type section struct {
		Section
		Wide, Pictures []picture
	}
	var sections []section
	for _, s := range p.Sections {
		view := section{Section: s}
		for _, l := range s.Networks {
			view.Wide = append(view.Wide, plots.add(Figure{Name: "topology", Title: "Topology"}, topologySVG(l), topologyCSV(l)))
		}
		for _, f := range s.Figures {
			svg, err := f.SVG()
			if err != nil {
				return fmt.Errorf("draw %s: %w", f.Name, err)
			}
			view.Pictures = append(view.Pictures, plots.add(f, svg, f.CSV()))
		}
		if len(s.Tables)+len(view.Wide)+len(view.Pictures)+len(s.Listing) > 0 {
			sections = append(sections, view)
		}
	}
	var html bytes.Buffer
	if err := cmp.Or(plots.err, pageTemplate.Execute(&html, struct {
		Page
		Sections []section
	}{p, sections})); err != nil {
		return err
	}
	return result.WriteFile(filepath.Join(dir, PageFile), html.Bytes())
}

type plotWriter struct {
	dir  string
	used map[string]int
	err  error
}

func (w *plotWriter) add(f Figure, svg, csv []byte) picture {
	name := FileName(f.Name)
	key := strings.ToLower(name) // some file systems ignore case
	w.used[key]++
	if w.used[key] > 1 {
		name = fmt.Sprintf("%s.%d", name, w.used[key])
	}
	path := filepath.Join(w.dir, name)
	w.err = cmp.Or(w.err, result.WriteFile(path+".svg", svg), result.WriteFile(path+".csv", csv))
	// Both kinds of drawing escape their text.
	return picture{name, f.Title, f.Caption, template.HTML(svg[max(bytes.Index(svg, []byte("<svg")), 0):])}
}

// FileName turns any text into a short name that is safe everywhere.
func FileName(text string) string {
	words := strings.FieldsFunc(text, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) && r != '_' && r != '.' })
	name := []rune(strings.Trim(strings.Join(words, "-"), ".-"))
	return strings.TrimRight(string(name[:min(len(name), 60)]), ".")
}
