package cli

import (
	"fmt"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"gonum.org/v1/plot/vg"

	"github.com/loadgate/loadgate/internal/base/setting"
)

// paperFlags ask for a report's parts in the forms that a paper needs.
type paperFlags struct {
	pdf, latex bool
	width      string
	points     float64
}

type printable interface {
	WritePDFs(dir string, width float64) error
	WriteLaTeX(dir string) error
}

func (f *paperFlags) addTo(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&f.pdf, "pdf", false, "also write each plot as PDF, without its title")
	cmd.Flags().StringVar(&f.width, "width", "8.4cm", "the `length` across those plots, in cm, mm, in or pt")
	cmd.Flags().BoolVar(&f.latex, "latex", false, "also write each table for LaTeX")
}

func (f *paperFlags) check(cmd *cobra.Command) error {
	width, err := vg.ParseLength(strings.ReplaceAll(strings.ToLower(f.width), " ", ""))
	f.pdf, f.points = f.pdf || cmd.Flags().Changed("width"), width.Points()
	return setting.Require(err == nil && width >= 5*vg.Centimeter && width <= 100*vg.Centimeter, "--width", "is %q; give a length from 5cm to 100cm, such as 8.4cm or 3.3in", f.width)
}

func (f *paperFlags) write(cmd *cobra.Command, p printable, dir string) error {
	if f.pdf {
		if err := p.WritePDFs(dir, f.points); err != nil {
			return err
		}
		fmt.Fprintln(cmd.ErrOrStderr(), "Figures:", filepath.Join(dir, "plots"))
	}
	if f.latex {
		if err := p.WriteLaTeX(dir); err != nil {
			return err
		}
		fmt.Fprintln(cmd.ErrOrStderr(), "Tables:", filepath.Join(dir, "tables"))
	}
	return nil
}
