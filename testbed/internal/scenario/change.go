package scenario

import (
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/units"
)

var (
	schemeKey = regexp.MustCompile(`^(link\.[^.]+\.aqm)(\.scheme)?$`)
	queueKey  = regexp.MustCompile(`^(link\.[^.]+)\.(aqm|buffer)(\.|$)`)
)

// Change applies KEY=VALUE. Where that only names a link's scheme, the link
// keeps the keys that the new scheme has too; the others are named in warnings.
func Change(doc *tomlfile.Document, text string) (w config.Warnings, err error) {
	all, err := doc.Expand(text)
	for _, a := range all {
		// With *, a queue's keys are for the links that have one, and not for those that only delay.
		if match := queueKey.FindStringSubmatch(a.Key); match != nil && len(all) > 1 && doc.Table(match[1])["rate"] == nil {
			continue
		}
		scheme, isWord := a.Value.(string)
		if match := schemeKey.FindStringSubmatch(a.Key); match != nil && isWord {
			kept, lost := carryOver(doc.Table(match[1]), scheme)
			a = tomlfile.Assignment{Key: match[1], Value: kept}
			w.Add(lost != nil, a.Key, "the file's %s cannot be kept for %s, which has its defaults instead", strings.Join(lost, ", "), scheme)
		}
		if err == nil {
			err = doc.Assign(a)
		}
	}
	return w, err
}

// homonyms are the keys that mean different things to different schemes.
var homonyms = []string{"alpha", "gamma", "interval", "max_age", "ramp_from", "reference", "rtt", "window"}

func carryOver(before tomlfile.Table, scheme string) (kept tomlfile.Table, lost []string) {
	from, to := (&config.Link{AQM: before}).Scheme(), strings.ToLower(scheme)
	same, kin := from == to, strings.HasSuffix(from, "codel") && strings.HasSuffix(to, "codel")
	kept = tomlfile.Table{"scheme": scheme}
	for _, key := range slices.Sorted(maps.Keys(before)) {
		switch value := before[key]; {
		case key == "scheme":
		case same || (kin || !slices.Contains(homonyms, key)) && takes(scheme, key, value):
			kept[key] = value
		default:
			lost = append(lost, key)
		}
	}
	return kept, lost
}

// takes reports whether a scheme has a key. Of a preset it must know the name too.
func takes(scheme, key string, value any) bool {
	link := aqm.Link{Rate: 10 * units.Mbit, Buffer: units.MB}
	marker, err := config.DefaultScheme(scheme, link)
	return err == nil && tomlfile.Bind(tomlfile.Table{key: value}, marker) == nil && (key != "preset" || marker.Init(link) == nil)
}
