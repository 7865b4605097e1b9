package report

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

// lead says in a few sentences what came out, for the busiest link and the largest classes.
func (c *comparison) lead() (sentences []string) {
	links, classes := c.links[:min(len(c.links), 1)], c.classes[:min(len(c.classes), 3)]
	if len(c.points) == 1 {
		for _, link := range links {
			sentences = append(sentences, c.aboutLink(link))
		}
		for _, class := range classes {
			sentences = append(sentences, c.aboutClass(class))
		}
		return sentences
	}
	say := func(what string, write func(float64) string, path ...string) {
		if sentence := c.spread(what, column{path: result.Column(path...), write: write}); sentence != "" {
			sentences = append(sentences, sentence)
		}
	}
	for _, link := range links {
		say("The mean wait in the queue of "+link, table.Milliseconds, "links", link, "queue_ms", "mean")
		say("The utilisation of "+link, table.Percent, "links", link, "utilisation")
	}
	for _, class := range classes {
		if class.Asks() {
			say("The blocking of "+class.Name, table.Percent, "traffic", class.Name, "blocking")
		}
		if c.isTCP(class) {
			say("The goodput of "+class.Name, rate, "traffic", class.Name, "goodput_bps")
			say("The mean time of a transfer of "+class.Name, table.Milliseconds, "traffic", class.Name, "transfer_ms", "mean")
		} else {
			say("The loss of "+class.Name, table.Percent, "traffic", class.Name, "loss")
		}
	}
	return sentences
}

// spread names the points at which a figure is lowest and highest.
func (c *comparison) spread(what string, figure column) string {
	var known []int
	for i := range c.points {
		if _, ok := c.figures[i][figure.path]; ok {
			known = append(known, i)
		}
	}
	if len(known) < 2 {
		return ""
	}
	byMean := func(a, b int) int { return cmp.Compare(c.figures[a][figure.path].Mean, c.figures[b][figure.path].Mean) }
	lowest, highest := slices.MinFunc(known, byMean), slices.MaxFunc(known, byMean)
	low, high := c.figures[lowest][figure.path], c.figures[highest][figure.path]
	if figure.write(low.Mean) == figure.write(high.Mean) {
		return fmt.Sprintf("%s is %s throughout.", what, figure.write(low.Mean))
	}
	sentence := fmt.Sprintf("%s runs from %s (%s) to %s (%s)", what, figure.cell(low), c.labels[lowest], figure.cell(high), c.labels[highest])
	if low.Mean+low.CI95 >= high.Mean-high.CI95 {
		sentence += ", but even those two intervals overlap"
	}
	return sentence + "."
}

// clause puts the one point's figure into a format. It is empty if there is no data for that.
func (c *comparison) clause(format string, write func(float64) string, path ...string) string {
	e, ok := c.figures[0][result.Column(path...)]
	if !ok {
		return ""
	}
	return fmt.Sprintf(format, column{write: write}.cell(e))
}

func sentence(subject string, clauses ...string) string {
	clauses = slices.DeleteFunc(clauses, func(clause string) bool { return clause == "" })
	return subject + ": " + strings.Join(clauses, "; ") + "."
}

func (c *comparison) aboutLink(link string) string {
	return sentence(fmt.Sprintf("The busiest link is %s, with %s", link, schemeOf(c.points[0], link)),
		c.clause("it was %s used", table.Percent, "links", link, "utilisation"),
		c.clause("packets waited %s on average", table.Milliseconds, "links", link, "queue_ms", "mean"),
		c.clause("%s were dropped", table.Percent, "links", link, "dropped"))
}

func (c *comparison) aboutClass(class result.Class) string {
	clause := func(format string, write func(float64) string, figure string) string {
		return c.clause(format, write, "traffic", class.Name, figure)
	}
	blocking := ""
	if class.Asks() {
		blocking = clause("%s of its requests were refused", table.Percent, "blocking")
	}
	return sentence("The class "+class.Name, blocking,
		clause("it carried %s", rate, "goodput_bps"), clause("%s of its packets were lost", table.Percent, "loss"),
		clause("their mean delay was %s", table.Milliseconds, "delay_ms.mean"), clause("a transfer took %s on average", table.Milliseconds, "transfer_ms.mean"))
}
