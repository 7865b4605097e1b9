package sim

import "time"

// scoreboard is what a sender knows of the segments from the first that is not acknowledged.
type scoreboard struct {
	acked int64
	board []segment
	// order has the transmissions that may still be under way, and lost the segments to send again.
	order []transmission
	lost  []int64
	sends int64

	flight                   int
	delivered                int64
	deliveredAt, sendingFrom time.Duration
	// sacked is the last block that was reported, which need not be gone through again.
	sacked struct{ from, to int64 }
}

type transmission struct{ seq, number int64 }

type segment struct {
	state  segmentState
	again  bool
	number int64 // of its last transmission
	sent   time.Duration
	// These are the scoreboard's at that time, and give the rate of delivery since.
	delivered                int64
	deliveredAt, sendingFrom time.Duration
}

type segmentState uint8

const (
	missing segmentState = iota
	underWay
	arrived
)

// highest returns the first segment that has never been sent.
func (b *scoreboard) highest() int64 { return b.acked + int64(len(b.board)) }

func (b *scoreboard) at(seq int64) *segment { return &b.board[seq-b.acked] }

func (b *scoreboard) nextToSend() int64 {
	for ; len(b.lost) > 0; b.lost = b.lost[1:] {
		if seq := b.lost[0]; seq >= b.acked && b.at(seq).state == missing {
			return seq
		}
	}
	return b.highest()
}

// record notes that a segment is being sent.
func (b *scoreboard) record(now time.Duration, seq int64) {
	again := seq < b.highest()
	if !again {
		b.board = append(b.board, segment{})
	}
	if b.flight == 0 {
		b.deliveredAt, b.sendingFrom = now, now
	}
	switch b.at(seq).state {
	case arrived:
		return
	case missing:
		b.flight++
	}
	b.sends++
	*b.at(seq) = segment{underWay, again, b.sends, now, b.delivered, b.deliveredAt, b.sendingFrom}
	b.order = append(b.order, transmission{seq, b.sends})
}

// acknowledge takes all before ack, and a block beyond. What was sent before the latest of them and has not arrived is lost.
func (b *scoreboard) acknowledge(now time.Duration, ack, from, to int64, minRTT time.Duration) (segments, lost int, latest segment) {
	var proven int64
	arrive := func(seq int64) {
		s := b.at(seq)
		if s.state == arrived {
			return
		}
		if s.state == underWay {
			b.flight--
		}
		s.state, segments = arrived, segments+1
		if s.number > latest.number {
			latest = *s
		}
		if !s.again || now-s.sent >= minRTT { // or else it is an earlier copy that has arrived
			proven = max(proven, s.number)
		}
	}
	for ; b.acked < ack; b.acked, b.board = b.acked+1, b.board[1:] {
		arrive(b.acked)
	}
	for seq := max(from, b.acked); seq < to; seq++ {
		if seq >= b.sacked.from && seq < b.sacked.to {
			seq = b.sacked.to - 1
			continue
		}
		arrive(seq)
	}
	b.sacked.from, b.sacked.to = from, to
	if segments > 0 {
		b.delivered, b.deliveredAt, b.sendingFrom = b.delivered+int64(segments), now, latest.sent
	}
	return segments, b.loseBefore(proven), latest
}

func (b *scoreboard) loseAll() { b.loseBefore(b.sends + 1) }

func (b *scoreboard) loseBefore(number int64) (lost int) {
	for ; len(b.order) > 0 && b.order[0].number < number; b.order = b.order[1:] {
		if t := b.order[0]; t.seq >= b.acked && b.at(t.seq).state == underWay && b.at(t.seq).number == t.number {
			b.at(t.seq).state, b.lost = missing, append(b.lost, t.seq)
			b.flight--
			lost++
		}
	}
	return lost
}
