package config

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/aqm"
	_ "github.com/loadgate/loadgate/dqm" // registers lbm
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/datapath/held"
	"github.com/loadgate/loadgate/internal/datapath/stock"
	_ "github.com/loadgate/loadgate/pcn" // registers its meters
	"github.com/loadgate/loadgate/units"
)

// Link is a rate limit with its queue.
type Link struct {
	Rate   units.Rate `toml:"rate,omitzero"`
	Buffer Buffer     `toml:"buffer,omitempty"`
	// Shaped is false for a link that runs at its wire's rate. Without a Rate that is then the interface's speed.
	Shaped *bool `toml:"shape"`
	// AQM holds "scheme" and that scheme's settings.
	AQM tomlfile.Table `toml:"aqm"`
}

// Validate checks the link, and writes out every default.
func (l *Link) Validate() error {
	if l.TakesWiresRate() { // its defaults must wait for that
		_, err := l.At(assumedWire)
		return err
	}
	l.Buffer = l.Buffer.resolved(l.Rate)
	if err := cmp.Or(
		setting.Require(l.Rate != 0, "rate", "is missing; add, for example, rate = \"10Mbit\""),
		setting.Between("rate", l.Rate, 8*units.Kbit, 100*units.Gbit),
		setting.Between("buffer", l.Buffer.Size(), 1500, units.GB),
	); err != nil {
		return err
	}
	if l.AQM == nil {
		l.AQM = tomlfile.Table{"scheme": "droptail"}
	}
	scheme, err := l.newScheme()
	if err != nil {
		return err
	}
	if err := l.checkUnshaped(scheme); err != nil {
		return err
	}
	settings, err := tomlfile.TableOf(scheme)
	if err != nil {
		return setting.Within("aqm", err)
	}
	settings["scheme"] = l.Scheme()
	l.AQM = settings
	return nil
}

type schemeName string

// Scheme returns the name of the AQM scheme.
func (l *Link) Scheme() string {
	if l.AQM == nil {
		return "droptail"
	}
	var choice struct {
		Scheme schemeName `toml:"scheme"`
	}
	_ = tomlfile.Bind(tomlfile.Table{"scheme": l.AQM["scheme"]}, &choice) // NewMarker reports a missing name
	return string(choice.Scheme)
}

// Shape returns what a marker knows of the link.
func (l *Link) Shape() aqm.Link { return aqm.Link{Rate: l.Rate, Buffer: l.Buffer.Size()} }

// NewMarker returns a fresh marker for the link, ready for its first packet.
func (l *Link) NewMarker() (aqm.Marker, error) {
	scheme, err := l.newScheme()
	if err != nil {
		return nil, err
	}
	marker, isMarker := scheme.(aqm.Marker)
	if !isMarker {
		marker = held.Scheme{Discipline: scheme.(aqm.Discipline)}
	}
	if l.Buffer.Packets > 0 {
		marker = fifo.Limited{Marker: marker, Packets: l.Buffer.Packets}
	}
	return marker, nil
}

// Scheme is an aqm.Marker or an aqm.Discipline.
type Scheme interface{ Init(aqm.Link) error }

// DefaultScheme returns the named one with its defaults.
func DefaultScheme(name string, link aqm.Link) (Scheme, error) {
	name = strings.ToLower(name)
	switch {
	case slices.Contains(aqm.Schemes(), name):
		return aqm.New(name, link)
	case slices.Contains(aqm.Disciplines(), name):
		return aqm.NewDiscipline(name, link)
	case name == stock.Name:
		return &stock.Scheme{}, nil
	}
	return nil, setting.OneOf("scheme", name, slices.Sorted(slices.Values(slices.Concat(aqm.Schemes(), aqm.Disciplines(), []string{stock.Name})))...)
}

// IsStock reports whether a valid link has one of Linux's own qdiscs.
func (l *Link) IsStock() bool {
	_, is := l.settings().(*stock.Scheme)
	return is
}

// settings returns the scheme of a valid link.
func (l *Link) settings() Scheme {
	if l.TakesWiresRate() {
		l, _ = l.At(assumedWire)
	}
	scheme, _ := l.newScheme()
	return scheme
}

func (l *Link) newScheme() (Scheme, error) {
	scheme, err := DefaultScheme(l.Scheme(), l.Shape())
	if err != nil {
		return nil, setting.Within("aqm", err)
	}
	settings := maps.Clone(l.AQM)
	delete(settings, "scheme")
	if err := tomlfile.Bind(settings, scheme); err != nil {
		return nil, setting.Within("aqm", err)
	}
	return scheme, setting.Within("aqm", scheme.Init(l.Shape()))
}
