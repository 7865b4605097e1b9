// Package probe is admission control with no gateway: a host sends probes at the
// rate that it wants, and decides by their marks and losses.
//
// Run and Reflect do that over UDP, with no privilege. Prober and Reflector are
// the same as state machines, which open no socket and read no clock.
package probe

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/units"
)

// Method is a procedure for deciding.
type Method string

// The methods.
const (
	// ECN is that of T. Kelly, "An ECN Probe-Based Connection Acceptance Control":
	// a few round trips at a growing rate, given up at the first loss.
	ECN Method = "ecn"
	// FEC probes for a fixed time, judges marks and losses apart, and adds as much
	// error correction as the losses need.
	FEC Method = "fec"
)

// Config is how to probe. Validate fills in what is zero.
type Config struct {
	Method Method `toml:"method"`
	// MarkLimit is the largest share of marks at which a flow starts. A higher one is a higher priority.
	MarkLimit float64 `toml:"mark_limit"`
	// Timeout is how long to wait for an echo.
	Timeout time.Duration `toml:"timeout"`
	// After n refusals the next attempt waits a random time with the mean Backoff times 2^n.
	Attempts int           `toml:"attempts"`
	Backoff  time.Duration `toml:"backoff"`

	// The rest is for FEC.
	Length time.Duration `toml:"length,omitzero"`
	// LossTarget is the loss that the flow can bear after recovery.
	LossTarget float64 `toml:"loss_target,omitzero"`
	// MaxParity is the most parity packets to add to a Block.
	MaxParity *int `toml:"max_parity"`
}

// Validate returns an error that names the first bad key.
func (c *Config) Validate() (err error) {
	c.Method, c.Timeout, c.Backoff = cmp.Or(c.Method, ECN), cmp.Or(c.Timeout, time.Second), cmp.Or(c.Backoff, time.Second)
	if c.Method == FEC {
		c.MarkLimit, c.Attempts = cmp.Or(c.MarkLimit, 0.02), cmp.Or(c.Attempts, 3)
		c.Length, c.LossTarget, c.MaxParity = cmp.Or(c.Length, 3*time.Second), cmp.Or(c.LossTarget, 0.01), cmp.Or(c.MaxParity, new(Block/5))
		err = cmp.Or(
			setting.Between("length", c.Length, 10*time.Millisecond, time.Minute),
			setting.Between("loss_target", c.LossTarget, 1e-9, 0.5),
			setting.Between("max_parity", *c.MaxParity, 0, Block),
		)
	} else {
		c.MarkLimit, c.Attempts = cmp.Or(c.MarkLimit, 0.1), cmp.Or(c.Attempts, 1)
		err = setting.Require(c.Length == 0 && c.LossTarget == 0 && c.MaxParity == nil, "method",
			"is %q, which has no length, loss target or parity; remove those, or use \"fec\"", c.Method)
	}
	return cmp.Or(
		setting.OneOf("method", c.Method, ECN, FEC), err,
		setting.Between("mark_limit", c.MarkLimit, 0.001, 1),
		setting.Between("timeout", c.Timeout, time.Millisecond, time.Minute),
		setting.Between("attempts", c.Attempts, 1, 10),
		setting.Between("backoff", c.Backoff, time.Millisecond, time.Minute),
	)
}

// Verdict is a probe's outcome.
type Verdict string

// The verdicts. All but the first are refusals.
const (
	Admitted Verdict = "admitted"
	Marked   Verdict = "too many marks"
	Lossy    Verdict = "too much loss"
	NoAnswer Verdict = "no answer"
	Bleached Verdict = "the path clears the ECN bits"
)

// Result is a verdict with the figures of the last attempt.
type Result struct {
	Verdict  Verdict `json:"verdict"`
	Attempts int     `json:"attempts"`
	Sent     int     `json:"sent"`
	// Received counts the probes known to have reached the reflector, and Lost those known not to have.
	Received int `json:"received"`
	Lost     int `json:"lost"`
	Marks    int `json:"marks"`
	// Bleached says that probes arrived without their ECN bits. FEC then goes by loss alone.
	Bleached bool          `json:"bleached"`
	RTT      time.Duration `json:"rtt_ns"`
	// Parity is how many packets the flow must add to each Block.
	Parity int `json:"parity"`
	// Took covers all attempts.
	Took time.Duration `json:"took_ns"`
}

// attempt is one try by some method.
type attempt interface {
	// due returns when to send the next probe; it may be never.
	due() time.Duration
	sent(now time.Duration)
	// echo and timeOut return a verdict, or "".
	echo(now time.Duration, e echo) Verdict
	timeOut() Verdict
}

// Prober makes one flow's attempts. Its owner calls Advance once the time given
// by Deadline has come, and passes each answer to Receive, until Result is done.
type Prober struct {
	config Config
	rate   units.Rate
	packet units.Size
	rng    *rand.Rand
	start  time.Duration

	id      uint32
	attempt attempt
	// While an echo is outstanding, the timeout runs from awaited.
	awaited time.Duration
	waiting bool
	result  Result
}

// NewProber returns one for a flow of some rate and IP size of packet. The config is valid.
func NewProber(now time.Duration, c Config, rate units.Rate, packet units.Size, rng *rand.Rand) *Prober {
	p := &Prober{config: c, rate: rate, packet: packet, rng: rng, start: now}
	p.begin(now)
	return p
}

func (p *Prober) begin(at time.Duration) {
	p.id, p.waiting, p.result = p.rng.Uint32(), false, Result{Attempts: p.result.Attempts + 1}
	if p.config.Method == FEC {
		p.attempt = &fixed{Prober: p, first: at}
	} else {
		p.attempt = &rounds{Prober: p, next: at}
	}
}

// Result reports whether there is a verdict.
func (p *Prober) Result() (_ Result, done bool) { return p.result, p.result.Verdict != "" }

// Deadline returns when Advance is next due.
func (p *Prober) Deadline() time.Duration {
	if p.waiting {
		return min(p.attempt.due(), p.awaited+p.config.Timeout)
	}
	return p.attempt.due()
}

// Advance appends a probe to b if one is due. The caller pads it to the flow's
// size, and sends it as ECN-capable.
func (p *Prober) Advance(now time.Duration, b []byte) (_ []byte, send bool) {
	switch {
	case p.result.Verdict != "":
	case p.waiting && now >= p.awaited+p.config.Timeout:
		p.conclude(now, p.attempt.timeOut())
	case now >= p.attempt.due():
		b = header{id: p.id, seq: uint32(p.result.Sent), sent: now}.append(b, kindProbe)
		p.result.Sent++
		if !p.waiting {
			p.waiting, p.awaited = true, now
		}
		p.attempt.sent(now)
		return b, true
	}
	return b, false
}

// Receive takes a datagram from the reflector.
func (p *Prober) Receive(now time.Duration, payload []byte) {
	e, ok := parse(payload, kindEcho)
	r := &p.result
	if !ok || e.id != p.id || r.Verdict != "" || int64(e.seq) >= int64(r.Sent) || int64(e.received) <= int64(r.Received) || e.marks > e.received {
		return
	}
	r.Received, r.Marks = min(int(e.received), r.Sent), min(int(e.marks), r.Sent)
	r.Lost, r.Bleached = max(int(e.seq)+1-r.Received, 0), r.Bleached || !e.ecn.Capable()
	sample := min(max(now-e.sent, time.Microsecond), p.config.Timeout)
	r.RTT = cmp.Or(r.RTT, sample)
	r.RTT += (sample - r.RTT) / 8
	p.waiting, p.awaited = int(e.seq)+1 < r.Sent, now
	p.conclude(now, p.attempt.echo(now, e))
}

func (p *Prober) conclude(now time.Duration, v Verdict) {
	switch c, tried := p.config, p.result.Attempts; {
	case v == "":
	case v == Admitted || v == Bleached || tried == c.Attempts:
		p.result.Verdict, p.result.Took = v, now-p.start
	default:
		p.begin(now + time.Duration(p.rng.ExpFloat64()*float64(c.Backoff<<tried)))
	}
}
