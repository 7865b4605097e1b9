package sim

import (
	"math"
	"slices"
	"time"
)

// bbr is the first version of BBR (Cardwell et al., 2016), with Linux's constants.
// It paces at the highest rate that it has seen delivered, and ignores marks.
type bbr struct {
	phase phase
	// rates has the highest of each of the last ten round trips.
	rates  [10]float64
	rounds int
	// Start-up ends after three rounds in which the rate has not grown by a quarter beyond full.
	full    float64
	stalled int

	rtt, rttAt time.Duration
	step       int // of the cycle of gains
	stepAt     time.Duration
	probeEnds  time.Duration
	// remembered is the window to go back to after a recovery, or a probe of the round trip.
	remembered float64
	conserving bool

	// Acknowledgements have run ahead of the rate by so many segments since epoch. extra has the most of each five round trips.
	epoch      time.Duration
	sinceEpoch float64
	extra      [2]float64
}

type phase uint8

const (
	startUp phase = iota
	drain
	probeRate
	probeRTT
)

const (
	highGain    = 2.885 // 2/ln 2
	leastWindow = 4
	firstWindow = 10
)

var gainCycle = [...]float64{1.25, 0.75, 1, 1, 1, 1, 1, 1}

func (b *bbr) rate() float64 { return slices.Max(b.rates[:]) }
func (b *bbr) isFull() bool  { return b.stalled >= 3 }
func (b *bbr) pipe() float64 { return b.rate() * b.rtt.Seconds() }
func (b *bbr) pacing() float64 {
	return [...]float64{highGain, 1 / highGain, gainCycle[b.step], 1}[b.phase]
}

// quantum is how many segments Linux sends together: a millisecond's worth, and above 1.2 Mbit/s at least two.
func (b *bbr) quantum() float64 {
	return min(max(math.Floor(b.rate()/1024), min(math.Ceil(b.rate()/100), 2), 1), 44)
}

// allowance is for such groups at the sender, on the way and at the receiver.
func (b *bbr) allowance() float64 { return 3 * b.quantum() }

func (b *bbr) acked(s *sackSender, a acknowledged) {
	now := s.node.now
	if a.newRound {
		b.rounds++
		b.rates[b.rounds%len(b.rates)], b.conserving = 0, false
	}
	b.rates[b.rounds%len(b.rates)] = max(b.rates[b.rounds%len(b.rates)], a.rate)
	b.watchBunching(now, s, a)
	if a.newRound && !b.isFull() {
		b.stalled++
		if b.rate() >= 1.25*b.full {
			b.full, b.stalled = b.rate(), 0
		}
	}
	stale := b.rtt > 0 && now-b.rttAt > 10*time.Second
	if a.rtt > 0 && (b.rtt == 0 || a.rtt < b.rtt || stale) {
		b.rtt, b.rttAt = a.rtt, now
	}
	b.advance(s, a, stale)
	if pace := 0.99 * b.pacing() * b.rate(); b.isFull() {
		s.pace = pace
	} else {
		s.pace = max(s.pace, pace, highGain*firstWindow/s.minRTT.Seconds())
	}
	s.quantum = int(b.quantum())
	b.setWindow(s, a)
}

// watchBunching finds how much more must be under way, because acknowledgements come in bunches.
func (b *bbr) watchBunching(now time.Duration, s *sackSender, a acknowledged) {
	most := &b.extra[b.rounds/5%len(b.extra)]
	if a.newRound && b.rounds%5 == 0 {
		*most = 0
	}
	expected := math.Floor(b.rate() * (now - b.epoch).Seconds())
	if b.sinceEpoch <= expected {
		b.epoch, b.sinceEpoch, expected = now, 0, 0
	}
	b.sinceEpoch += float64(a.segments)
	*most = max(*most, min(b.sinceEpoch-expected, s.window))
}

// target is the window for a gain. Linux makes it even, for delayed acknowledgements.
func (b *bbr) target(gain float64) float64 {
	window := math.Ceil(gain*b.pipe()) + b.allowance()
	if b.isFull() {
		window += min(max(b.extra[0], b.extra[1]), math.Floor(b.rate()/10))
	}
	if b.phase == probeRate && b.step == 0 {
		window += 2
	}
	return 2 * math.Ceil(window/2)
}

func (b *bbr) advance(s *sackSender, a acknowledged, stale bool) {
	now, flight := s.node.now, float64(s.flight+a.segments)
	cycle := func() { b.phase, b.step, b.stepAt = probeRate, (2+s.node.hashes.IntN(7))%len(gainCycle), now }
	switch gain := b.pacing(); {
	case stale && b.phase != probeRTT:
		b.phase, b.probeEnds, b.remembered = probeRTT, 0, max(b.remembered, s.window)
	case b.phase == startUp && b.isFull():
		b.phase = drain
	case b.phase == drain && flight <= b.pipe()+b.allowance():
		cycle()
	case b.phase == probeRate:
		lasted := now-b.stepAt > b.rtt
		if gain > 1 && lasted && (a.lost > 0 || flight >= gain*b.pipe()+b.allowance()) || gain == 1 && lasted || gain < 1 && (lasted || flight <= b.pipe()+b.allowance()) {
			b.step, b.stepAt = (b.step+1)%len(gainCycle), now
		}
	case b.phase != probeRTT:
	case b.probeEnds == 0 && s.flight <= leastWindow:
		b.probeEnds = now + max(200*time.Millisecond, b.rtt)
	case b.probeEnds != 0 && now > b.probeEnds:
		b.phase, b.rttAt = startUp, now
		if b.isFull() {
			cycle()
		}
	}
}

func (b *bbr) setWindow(s *sackSender, a acknowledged) {
	if b.remembered > 0 && !s.recovering && b.phase != probeRTT {
		s.window, b.remembered = max(s.window, b.remembered), 0
	}
	gain := 2.0
	if b.phase <= drain {
		gain = highGain
	}
	switch target, grown := b.target(gain), s.window-float64(a.lost)+float64(a.segments); {
	case b.conserving:
		s.window = float64(s.flight + a.segments)
	case b.isFull():
		s.window = min(grown, target)
	case s.window < target || s.delivered < firstWindow:
		s.window = grown
	}
	s.window = max(s.window, leastWindow)
	if b.phase == probeRTT {
		s.window = leastWindow
	}
}

// congested only sends no more than is delivered, for a round trip.
func (b *bbr) congested(s *sackSender, byLoss bool) float64 {
	if byLoss {
		b.conserving, b.remembered, s.roundEnds = true, max(b.remembered, s.window), s.delivered
	}
	return 0
}
