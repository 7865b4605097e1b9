package report

import "github.com/loadgate/loadgate/testbed/internal/result"

// distribution is a kind of column in a result's Delays.
type distribution struct{ section, column, name, title, xLabel, yLabel string }

var (
	delays    = distribution{"traffic", "delay_ms", "delay", "Distribution of delay", "one-way delay (ms)", "packets with at most this delay (%)"}
	transfers = distribution{"traffic", "transfer_ms", "completion", "Completion times", "time of a transfer (ms)", "transfers done by then (%)"}
	waits     = distribution{"link", "queue_ms", "wait", "Distribution of the wait", "wait in the queue (ms)", "packets with at most this wait (%)"}
)

// distributions has a line for each class or link of one point, or a figure for each of several.
func (c *comparison) distributions(d distribution) (figures []Figure) {
	names := c.links
	if d.section == "traffic" {
		names = nil
		for _, class := range c.classes {
			names = append(names, class.Name)
		}
	}
	frame := Figure{Name: d.name, Title: d.title, XLabel: d.xLabel, YLabel: d.yLabel}
	if len(c.points) == 1 {
		for _, name := range names {
			frame.Lines = append(frame.Lines, d.line(c.points[0], name))
		}
		return LogIfWide(Split(frame))
	}
	for _, name := range names {
		frame.Name, frame.Title = name+"-"+d.name, d.title+": "+name
		figures = append(figures, LogIfWide(c.perPoint(frame, func(p result.Point) Line { return d.line(p, name) }))...)
	}
	return figures
}

func (d distribution) line(p result.Point, name string) Line {
	sheet := p.Runs[0].Delays
	line := Line{Label: name, X: sheet.Values(d.section, name, d.column), Y: sheet.Values(result.Quantile)}
	for i := range line.Y {
		line.Y[i] = result.Round(100 * line.Y[i])
	}
	return line
}
