package report

import (
	"fmt"
	"path/filepath"
	"strings"

	"gonum.org/v1/plot/vg"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

// WritePDFs stores each figure in dir/plots, so many points wide and without its title.
func (p Page) WritePDFs(dir string, width float64) error {
	figures, names := p.figures(), fileNames{}
	colours := newPalette(figures)
	for _, f := range figures {
		pdf, err := f.pdf(colours, vg.Length(width))
		if err != nil {
			return fmt.Errorf("draw %s: %w", f.Name, err)
		}
		if err := result.WriteFile(filepath.Join(dir, "plots", names.take(f.Name)+".pdf"), pdf); err != nil {
			return err
		}
	}
	return nil
}

// WriteLaTeX stores each table in dir/tables, as a tabular that needs no package.
func (p Page) WriteLaTeX(dir string) error {
	names := fileNames{}
	for _, s := range p.Sections {
		for _, t := range s.Tables {
			name := names.take(strings.ToLower(s.Title + " " + t.Header[0]))
			if err := result.WriteFile(filepath.Join(dir, "tables", name+".tex"), tabular(t)); err != nil {
				return err
			}
		}
	}
	return nil
}

var texEscapes = strings.NewReplacer(
	`\`, `\textbackslash{}`, `~`, `\textasciitilde{}`, `^`, `\textasciicircum{}`, `|`, `\textbar{}`, `"`, `\texttt{"}`,
	`{`, `\{`, `}`, `\}`, `%`, `\%`, `&`, `\&`, `#`, `\#`, `$`, `\$`, `_`, `\_`,
	`[`, `{[}`, `*`, `{*}`, // after a row's end, these would be its options
	`<`, `$<$`, `>`, `$>$`, `±`, `$\pm$`, `µ`, `$\mu$`, "\n", " ", "\r", " ",
)

func tabular(t *table.Table) []byte {
	var b strings.Builder
	row := func(cells []string) {
		escaped := make([]string, len(cells))
		for i, cell := range cells {
			escaped[i] = texEscapes.Replace(cell)
		}
		b.WriteString(strings.Join(escaped, " & ") + ` \\` + "\n")
	}
	b.WriteString(`\begin{tabular}{` + strings.Repeat("l", t.Labels) + strings.Repeat("r", len(t.Header)-t.Labels) + "}\n\\hline\n")
	row(t.Header)
	b.WriteString("\\hline\n")
	for _, cells := range t.Rows {
		row(cells)
	}
	return []byte(b.String() + "\\hline\n\\end{tabular}\n")
}
