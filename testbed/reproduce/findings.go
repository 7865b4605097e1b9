package reproduce

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/testbed/internal/report"
)

// Findings is the verdict on every claim.
type Findings struct {
	Format  int     `json:"format"`
	Engine  string  `json:"engine"`
	Full    bool    `json:"full"`
	Tallies []Tally `json:"tallies"`
	Claims  []Claim `json:"claims"`
	// NotAttempted is what the papers have, and the experiments lack.
	NotAttempted []Omission `json:"not_attempted,omitempty"`
	// Warnings are those of all the runs.
	Warnings []string `json:"warnings,omitempty"`
}

// Omission is a part of a paper that is not reproduced.
type Omission struct {
	Paper string `json:"paper"`
	What  string `json:"what"`
	Why   string `json:"why"`
}

// Tally counts the verdicts on one paper's claims of one basis.
type Tally struct {
	Paper    string `json:"paper"`
	Basis    Basis  `json:"basis"`
	Holds    int    `json:"holds"`
	Differs  int    `json:"differs"`
	TooClose int    `json:"too_close_to_tell"`
}

var (
	bases    = []Basis{Paper, Model, Target}
	headings = map[Basis]string{Paper: "What the paper says", Model: "What a model of it gives", Target: "loadgate's own targets"}
)

func (t Tally) String() string {
	return fmt.Sprintf("%s: %d of %d hold, %d differ, %d too close to tell.", headings[t.Basis], t.Holds, t.Holds+t.Differs+t.TooClose, t.Differs, t.TooClose)
}

// tallies has one for each paper and basis that has claims.
func tallies(claims []Claim) (all []Tally) {
	for _, paper := range papersOf(claims) {
		for _, basis := range bases {
			verdicts := map[Verdict]int{}
			for _, c := range claimsOf(claims, paper, basis) {
				verdicts[c.Verdict]++
			}
			if len(verdicts) > 0 {
				all = append(all, Tally{paper, basis, verdicts[Holds], verdicts[Differs], verdicts[TooClose]})
			}
		}
	}
	return all
}

func papersOf(claims []Claim) (names []string) {
	for _, c := range claims {
		names = append(names, c.Paper)
	}
	return slices.Compact(names)
}

func claimsOf(claims []Claim, paper string, basis Basis) []Claim {
	return slices.DeleteFunc(slices.Clone(claims), func(c Claim) bool { return c.Paper != paper || c.Basis != basis })
}

// Tally says how many claims hold, with a line for each paper and basis.
func (f *Findings) Tally() string {
	var lines []string
	for _, t := range tallies(f.Claims) {
		lines = append(lines, t.Paper+". "+t.String())
	}
	return strings.Join(lines, "\n")
}

// Print writes a row for each claim, the reasons of those that do not hold, and what was not attempted.
func (f *Findings) Print(w io.Writer) {
	for _, warning := range f.Warnings {
		fmt.Fprintln(w, "warning:", warning)
	}
	for _, t := range tallies(f.Claims) {
		fmt.Fprintf(w, "%s. %s\n", t.Paper, headings[t.Basis])
		for _, c := range claimsOf(f.Claims, t.Paper, t.Basis) {
			published := ""
			if c.Basis == Paper {
				published = "published: " + string(c.Published) + "; "
			}
			fmt.Fprintf(w, "  %-9s  %s\n%13s%smeasured: %s; tolerance: %s\n", strings.TrimSuffix(string(c.Verdict), " to tell"), c.Claim, "", published, c.interval(), c.Tolerance)
			if !c.Holds {
				fmt.Fprintf(w, "%13s%s\n", "", c.Reason)
			}
		}
	}
	for i, o := range f.NotAttempted {
		if i == 0 || o.Paper != f.NotAttempted[i-1].Paper {
			fmt.Fprintf(w, "%s. Not attempted\n", o.Paper)
		}
		fmt.Fprintf(w, "  %s: %s\n", o.What, o.Why)
	}
	fmt.Fprintf(w, "\n%s\n%s\n", f.length(), f.Tally())
}

// length says which runs the verdicts rest on.
func (f *Findings) length() string {
	if f.Full {
		return "These are the full runs."
	}
	return "These are the short runs. An interval covers the seeds, but not what a longer run would change, so --full can give other verdicts."
}

func (f *Findings) page(chosen []paper, experiments []*experiment) report.Page {
	page := report.Page{Title: "Reproduction", Warnings: f.Warnings, Intro: append(strings.Split(f.Tally(), "\n"), f.length(),
		"Every measured value comes from this run, on the "+f.Engine+" engine. ± gives the 95% confidence interval over n seeds. "+
			"A claim holds if all of that interval is within the tolerance, and differs if none of it is. A figure with no interval is judged by its value.",
		"Where a paper gives words and no figure, the tolerance is our reading of them.",
	)}
	for _, p := range chosen {
		page.Sections = append(page.Sections, f.verdicts(p, experiments)...)
		for _, e := range experiments {
			if e.paper == p.name {
				page.Sections = append(page.Sections, e.Section)
			}
		}
	}
	return page
}

func (f *Findings) verdicts(p paper, experiments []*experiment) (sections []report.Section) {
	for _, basis := range bases {
		section := report.Section{Title: p.name + ". " + headings[basis]}
		for _, e := range experiments {
			for _, c := range claimsOf(e.claims, p.name, basis) {
				v := report.Verdict{Claim: c.Claim, Published: string(c.Published), Measured: c.interval(), Tolerance: c.Tolerance.String(), Verdict: string(c.Verdict), Reason: c.Reason}
				if len(e.Figures)+len(e.Tables) > 0 {
					v.Section = e.Title
				}
				section.Verdicts = append(section.Verdicts, v)
			}
		}
		if section.Verdicts != nil {
			sections = append(sections, section)
		}
	}
	sections[0].Note = p.citation
	t := &table.Table{Header: []string{"what", "why"}, Labels: 2}
	for _, o := range f.NotAttempted {
		if o.Paper == p.name {
			t.Add(o.What, o.Why)
		}
	}
	if len(t.Rows) > 0 {
		sections = append(sections, report.Section{Title: p.name + ". Not attempted", Tables: []*table.Table{t}})
	}
	return sections
}
