// Package scenario defines an experiment's file, and derives its network.
package scenario

import (
	"cmp"
	"hash/fnv"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/lcg"
	_ "github.com/loadgate/loadgate/testbed/internal/ns2" // registers its schemes
)

// Format is the version of scenario files and result folders.
const Format = 1

// Limits on a scenario.
const (
	MaxNodes    = 200
	MaxTraffic  = 1000
	MaxDuration = 7 * 24 * time.Hour
	MaxSamples  = 100_000
)

// Scenario is an experiment. After Validate every default is written out, and
// it is not changed any more.
type Scenario struct {
	Format      int           `toml:"format"`
	Description string        `toml:"description,omitempty"`
	Duration    time.Duration `toml:"duration"`
	Warmup      time.Duration `toml:"warmup"`
	SampleEvery time.Duration `toml:"sample_every"`
	Seed        int64         `toml:"seed"`

	Hosts    []string   `toml:"hosts"`
	Gateways []string   `toml:"gateways"`
	Wires    [][]string `toml:"wires"`
	// Multipath spreads flows over all the shortest ways.
	Multipath bool `toml:"multipath"`

	Links   map[string]*Link    `toml:"link"`
	Control lcg.Config          `toml:"control"`
	Traffic map[string]*Traffic `toml:"traffic"`
	Events  map[string]*Event   `toml:"event,omitempty"`

	// Network and Classes are derived. Classes is Traffic in the order of its names.
	Network *Network   `toml:"-"`
	Classes []*Traffic `toml:"-"`
	// Timeline is Events in the order of time.
	Timeline []*Event `toml:"-"`

	dir string // that the paths of traces start from
	// remarks are the warnings that only the file as written shows the cause of.
	remarks config.Warnings
}

// Link is a cable with a rate limit and a queue in the direction From to To.
// Delay and Loss apply each way, unless another Link describes the way back.
// Without a Rate it is a wire with only those two.
type Link struct {
	From  string        `toml:"from"`
	To    string        `toml:"to"`
	Delay time.Duration `toml:"delay"`
	Loss  float64       `toml:"loss"`
	config.Link

	Name string `toml:"-"`
	port *Port  // where it begins
}

// Decode reads a scenario from a document. The remarks come first among its warnings.
func Decode(doc *tomlfile.Document, remarks ...string) (*Scenario, error) {
	s := &Scenario{Format: Format, Seed: 1, Control: lcg.DefaultConfig(), dir: filepath.Dir(doc.Name), remarks: remarks}
	return s, doc.Decode(s)
}

// Parse reads a scenario from text, such as Encode's.
func Parse(name string, text []byte) (*Scenario, error) {
	doc, err := tomlfile.Parse(name, text)
	if err != nil {
		return nil, err
	}
	return Decode(doc)
}

// Encode writes the scenario with all its defaults.
func (s *Scenario) Encode() ([]byte, error) { return tomlfile.Encode(s) }

// Validate checks the scenario, and derives what it leaves unsaid.
func (s *Scenario) Validate() (err error) {
	s.SampleEvery = cmp.Or(s.SampleEvery, defaultSampleEvery(s.Duration))
	if err := cmp.Or(
		setting.Require(s.Format == Format, "format", "is %d, but this loadgate reads format %d; use a newer one", s.Format, Format),
		setting.Require(s.Duration > 0, "duration", "is missing; add, for example, duration = \"60s\""),
		setting.Between("duration", s.Duration, time.Millisecond, MaxDuration),
		setting.Require(s.Warmup < s.Duration, "warmup", "is %v, which leaves nothing of the duration (%v) to measure; shorten it", s.Warmup, s.Duration),
		setting.Between("sample_every", s.SampleEvery, max(time.Millisecond, s.Duration/MaxSamples), MaxDuration),
		setting.Within("control", s.Control.Validate()),
		setting.Require(len(s.Traffic) > 0, "traffic", "is missing; add a table such as [traffic.voice] with from, to and rate"),
		setting.Require(len(s.Traffic) <= MaxTraffic, "traffic", "has %d tables; the limit is %d", len(s.Traffic), MaxTraffic),
		findSlip("link", "from and to", s.Links, func(l *Link) bool { return l.From+l.To != "" }),
		findSlip("traffic", "from and to", s.Traffic, func(t *Traffic) bool { return t.From+t.To != "" }),
		findSlip("event", "at and link", s.Events, func(e *Event) bool { return e.At != 0 || e.Link != "" }),
	); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(s.Links)) {
		if err := s.Links[name].validate(name); err != nil {
			return setting.Within("link."+name, err)
		}
	}
	s.Network, err = newNetwork(s)
	if err != nil {
		return err
	}
	s.Classes = nil
	for i, name := range slices.Sorted(maps.Keys(s.Traffic)) {
		t := s.Traffic[name]
		t.Name, t.Index = name, i
		if err := t.validate(s); err != nil {
			return setting.Within("traffic."+name, err)
		}
		s.Classes = append(s.Classes, t)
	}
	return s.validateEvents()
}

func defaultSampleEvery(duration time.Duration) time.Duration {
	if duration < 40*time.Second {
		return 250 * time.Millisecond
	}
	return max(time.Second, (duration / 2000).Round(time.Second))
}

// findSlip finds a table that was meant to change another, and has a mistyped name.
func findSlip[T any](kind, needs string, tables map[string]T, standsAlone func(T) bool) error {
	names := slices.Sorted(maps.Keys(tables))
	known := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !standsAlone(tables[name]) })
	for _, name := range names {
		if len(known) > 0 && !slices.Contains(known, name) {
			return setting.Errorf(kind+"."+name, "there is no such %s; %s. A new one needs %s", kind, setting.Suggest(name, known), needs)
		}
	}
	return nil
}

func (l *Link) validate(name string) error {
	l.Name = name
	err := cmp.Or(
		checkName("", name), checkName("from", l.From), checkName("to", l.To),
		setting.Between("delay", l.Delay, 0, 10*time.Second),
		setting.Between("loss", l.Loss, 0, 1),
		setting.Require(!l.Unshaped(), "shape", "is for a daemon's file, since a scenario's wires have no rate of their own; remove it"),
	)
	if isWire := l.Rate == 0 && l.AQM == nil && l.Buffer == (config.Buffer{}); isWire && (l.Delay > 0 || l.Loss > 0) {
		return err
	}
	return cmp.Or(err, l.Validate())
}

// Names become file names and CSV headers, so they hold nothing that a shell or
// a spreadsheet would act on.
var validName = regexp.MustCompile(`^[\pL\pN][\pL\pM\pN_-]{0,39}$`)

func checkName(key, name string) error {
	if name == "" {
		return setting.Errorf(key, "needs a name")
	}
	return setting.Require(validName.MatchString(name), key,
		"%q cannot be a name; use up to 40 letters, digits, \"-\" and \"_\", beginning with a letter or digit", name)
}

// Rand returns the random numbers for one purpose. Each purpose has its own, so
// that changing one part of a scenario leaves the others' draws as they were.
func (s *Scenario) Rand(purpose string) *rand.Rand {
	hash := fnv.New128a()
	hash.Write([]byte(purpose))
	var key [32]byte
	hash.Sum(key[:0])
	for i := range 8 {
		key[16+i] = byte(s.Seed >> (8 * i))
	}
	// Neighbouring seeds must not give related streams.
	seeder := rand.NewChaCha8(key)
	return rand.New(rand.NewPCG(seeder.Uint64(), seeder.Uint64()))
}

// NextSample returns the first sampling time after now. The end of the warm-up
// and of the run, and every event, are among them.
func (s *Scenario) NextSample(now time.Duration) time.Duration {
	next := min((now/s.SampleEvery+1)*s.SampleEvery, s.Duration)
	if i := slices.IndexFunc(s.Timeline, func(e *Event) bool { return e.At > now }); i >= 0 {
		next = min(next, s.Timeline[i].At)
	}
	if now < s.Warmup {
		return min(next, s.Warmup)
	}
	return next
}

// Drain returns how long a packet can be on its way.
func (s *Scenario) Drain() (longest time.Duration) {
	crossing := func(ports []*Port) (total time.Duration) {
		for _, port := range ports {
			total += port.Delay
			if port.Link != nil {
				total += min(port.Link.Rate, s.LinkAt(port, s.Duration).Rate).TimeFor(port.Link.Buffer.Size() + 3000)
			}
		}
		return total
	}
	for _, t := range s.Classes {
		longest = max(longest, crossing(t.Path))
	}
	if s.Multipath || len(s.Timeline) > 0 { // it may be on any way
		longest = max(longest, crossing(s.Network.Links))
	}
	return longest
}
