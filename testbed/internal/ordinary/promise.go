package ordinary

import (
	"fmt"
	"slices"

	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/units"
)

// Rule is a part of the promise.
type Rule string

// The rules.
const (
	NoLoss      Rule = "flows lose under 1 packet in 100,000, and on/off sources under 1 in 1,000"
	NoEnding    Rule = "under 1 flow in 200 is ended"
	NotOver     Rule = "the mean load is at most 0.04, or one flow, above the threshold"
	NotUnder    Rule = "calls that offer more than 1.2 times the link fill it to within 0.1 of the threshold"
	NotBlocking Rule = "calls that offer 0.4 of the link are blocked under 2% of the time"
)

// Rules lists them all.
var Rules = []Rule{NoLoss, NoEnding, NotOver, NotUnder, NotBlocking}

// Verdict is what became of the promise in one run.
type Verdict struct {
	// Load is the neck's mean reserved load once it has settled, and Loss that of the kind that lost most.
	Load, Loss float64
	// Broken says how each rule was broken, if it was.
	Broken map[Rule]string
}

// Judge holds a run of the domain's scenario to the promise.
func (d *Domain) Judge(r *result.Result) Verdict {
	v := Verdict{Broken: map[Rule]string{}}
	require := func(rule Rule, holds bool, format string, args ...any) {
		if !holds {
			v.Broken[rule] = fmt.Sprintf(format, args...)
		}
	}
	kinds := slices.DeleteFunc(d.Kinds(), func(k Kind) bool { return k == TCP })
	all, largest := d.total(r, kinds...)
	for _, kind := range kinds {
		t, _ := d.total(r, kind)
		loss, limit := float64(t.Sent-t.Received)/float64(max(t.Sent, 1)), 1e-5
		if kind == OnOff {
			limit = 1e-3
		}
		v.Loss = max(v.Loss, loss)
		require(NoLoss, loss < limit, "%s lost %d of %d packets", kind, t.Sent-t.Received, t.Sent)
	}
	require(NoEnding, 200*all.Terminated < max(all.Admitted, 1), "%d of %d flows were ended", all.Terminated, all.Admitted)
	for i, l := range d.Links {
		load := settledLoad(r, i)
		require(NotOver, load <= d.Threshold+max(0.04, float64(largest)/float64(l.Rate)), "%s had a load of %.3f", LinkName(i), load)
	}
	v.Load = settledLoad(r, d.Neck)
	// Large flows cannot fill a link, and silent ones must not. A crowd is rightly blocked, and blocks others.
	if slices.Equal(slices.DeleteFunc(slices.Clone(kinds), func(k Kind) bool { return k == Crowd }), []Kind{Calls}) {
		require(NotUnder, d.Offered <= 1.2 || v.Load >= d.Threshold-0.1, "the load was only %.3f", v.Load)
		require(NotBlocking, d.Offered != lightLoad || len(kinds) > 1 || 50*all.Blocked < all.Offered, "%d of %d calls were blocked", all.Blocked, all.Offered)
	}
	return v
}

// total sums the counts of some kinds, and returns the largest booking that was admitted.
func (d *Domain) total(r *result.Result, kinds ...Kind) (sum result.Traffic, largest units.Rate) {
	for _, c := range d.Classes {
		t, found := r.Summary.Traffic[c.Name]
		if !found {
			panic("ordinary: the result is not of this domain")
		}
		if !slices.Contains(kinds, c.Kind) {
			continue
		}
		sum.Offered, sum.Admitted, sum.Blocked = sum.Offered+t.Offered, sum.Admitted+t.Admitted, sum.Blocked+t.Blocked
		sum.Terminated, sum.Sent, sum.Received = sum.Terminated+t.Terminated, sum.Sent+t.Sent, sum.Received+min(t.Received, t.Sent)
		if t.Admitted > 0 {
			largest = max(largest, c.Rate)
		}
	}
	return sum, largest
}

func settledLoad(r *result.Result, link int) (mean float64) {
	from := slices.IndexFunc(r.Series.Values(result.Time), func(at float64) bool { return at > Settled.Seconds() })
	loads := r.Series.Values(result.Column("link", LinkName(link), "reserved_load"))[from:]
	for _, load := range loads {
		mean += load / float64(len(loads))
	}
	return mean
}
