package testbed

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

// Point is one combination of swept values, with a run for each seed. Only its
// first run keeps its time series in memory.
type Point = result.Point

// Outcome is the results of a study, or of one run.
type Outcome struct {
	Name string
	// Points is never empty, and each point has at least one run.
	Points []Point
	// Partial says that runs are missing or were cut short.
	Partial bool
	single  bool
	// missing names the shards that have not been done.
	missing string
}

// Print writes the summary tables, and any warnings.
func (o *Outcome) Print(w io.Writer) {
	if o.missing != "" {
		fmt.Fprintln(w, "warning:", o.missing)
	}
	report.Print(w, o.Points)
}

// Warnings returns what a reader must know before trusting the figures.
func (o *Outcome) Warnings() []string {
	if o.missing != "" {
		return append([]string{o.missing}, report.Warnings(o.Points)...)
	}
	return report.Warnings(o.Points)
}

// MarshalJSON gives what the folder's summary.json holds.
func (o *Outcome) MarshalJSON() ([]byte, error) {
	if o.single {
		return json.Marshal(o.Points[0].Runs[0].Summary)
	}
	summary := result.StudySummary{Format: scenario.Format, Partial: o.Partial}
	for _, p := range o.Points {
		summary.Points = append(summary.Points, p.Summary())
	}
	return json.Marshal(summary)
}

// WriteReport draws the report into dir, and returns the path of its page.
func (o *Outcome) WriteReport(dir string) (string, error) {
	page := report.New(o.Name, o.Points)
	if o.Partial && !o.single {
		page.Warnings = append([]string{cmp.Or(o.missing, "the study was stopped before all its runs were done")}, page.Warnings...)
	}
	return ReportPath(dir), page.Write(dir)
}

// WritePDFs stores the report's figures in dir/plots, without their titles. The width is in points, of which an inch has 72.
func (o *Outcome) WritePDFs(dir string, width float64) error {
	return report.New(o.Name, o.Points).WritePDFs(dir, width)
}

// WriteLaTeX stores the report's tables in dir/tables.
func (o *Outcome) WriteLaTeX(dir string) error { return report.New(o.Name, o.Points).WriteLaTeX(dir) }

// ReportPath returns where a folder's report is.
func ReportPath(dir string) string { return filepath.Join(dir, report.PageFile) }

func (o *Outcome) store(dir string) error {
	_, err := o.WriteReport(dir)
	if o.single {
		return err
	}
	return errors.Join(err,
		result.WriteJSON(filepath.Join(dir, result.SummaryFile), o),
		result.WriteFile(filepath.Join(dir, "summary.csv"), result.StudyCSV(o.Points)),
		result.WriteFile(filepath.Join(dir, "runs.csv"), result.RunsCSV(o.Points)),
	)
}
