package probe

import (
	"bytes"
	"fmt"
	"sync"

	"github.com/klauspost/reedsolomon"
)

// Block is how many packets of data are protected together.
const Block = 20

// Overhead is what an Encoder puts before each payload: the magic, the kind, the
// number of parity packets, that of the block, and the place in it.
const Overhead = 9

const kindShard = 3

// codes holds a Reed-Solomon code for each amount of parity. They are safe to share.
var codes [Block + 1]func() reedsolomon.Encoder

func init() {
	for parity := range codes {
		codes[parity] = sync.OnceValue(func() reedsolomon.Encoder {
			// With a cache of matrices, the sender would decide how much memory it takes.
			code, _ := reedsolomon.New(Block, parity, reedsolomon.WithMaxGoroutines(1), reedsolomon.WithInversionCache(false)) // the sizes are in range
			return code
		})
	}
}

// Encoder adds parity to a flow whose payloads are all of one size.
type Encoder struct {
	parity int
	block  uint32
	next   int
	shards [][]byte
	out    []byte
}

// NewEncoder returns one that adds so many packets to each Block.
func NewEncoder(parity int) (*Encoder, error) {
	if parity < 0 || parity > Block {
		return nil, fmt.Errorf("a block cannot have %d packets of parity", parity)
	}
	return &Encoder{parity: parity}, nil
}

// Encode calls send with the datagram for a payload, and at the end of a block
// with those of its parity. A datagram is valid until send returns.
func (e *Encoder) Encode(payload []byte, send func(datagram []byte, isParity bool)) error {
	for len(e.shards) < Block+e.parity {
		e.shards = append(e.shards, make([]byte, len(payload)))
	}
	if len(payload) == 0 || len(payload) != len(e.shards[0]) {
		return fmt.Errorf("a payload of %d bytes in a flow of %d", len(payload), len(e.shards[0]))
	}
	copy(e.shards[e.next], payload)
	e.emit(send)
	if e.next < Block {
		return nil
	}
	if e.parity > 0 {
		if err := codes[e.parity]().Encode(e.shards); err != nil {
			return err
		}
	}
	for e.next < len(e.shards) {
		e.emit(send)
	}
	e.block, e.next = e.block+1, 0
	return nil
}

func (e *Encoder) emit(send func([]byte, bool)) {
	e.out = append(be.AppendUint32(append(append(e.out[:0], magic...), kindShard, uint8(e.parity)), e.block), uint8(e.next))
	e.out = append(e.out, e.shards[e.next]...)
	send(e.out, e.next >= Block)
	e.next++
}

// openBlocks is how many blocks a Decoder keeps, for packets that come out of order.
const openBlocks = 4

// Decoder recovers one flow's payloads. Its zero value is ready.
type Decoder struct {
	// Delivered counts the payloads, and Expected all up to the newest that is known of.
	Delivered, Expected uint64
	blocks              [openBlocks]block
}

type block struct {
	number        uint32
	shards        [][]byte // empty if missing
	present, size int
}

// Decode calls deliver, once, for each payload that a datagram brings or lets it
// recover. It reports false for a datagram that is not an Encoder's.
func (d *Decoder) Decode(datagram []byte, deliver func(payload []byte, recovered bool)) bool {
	if len(datagram) <= Overhead || string(datagram[:2]) != magic || datagram[2] != kindShard {
		return false
	}
	parity, number, place, shard := int(datagram[3]), be.Uint32(datagram[4:]), int(datagram[8]), datagram[Overhead:]
	if parity > Block || place >= Block+parity {
		return false
	}
	b := &d.blocks[number%openBlocks]
	if b.shards == nil || number > b.number {
		b.open(number, Block+parity, len(shard))
	}
	if number != b.number || len(b.shards) != Block+parity || len(shard) != b.size || len(b.shards[place]) > 0 || b.present >= Block {
		return true // too late, a duplicate, or not needed
	}
	b.shards[place] = append(b.shards[place], shard...)
	b.present++
	d.Expected = max(d.Expected, uint64(number)*Block+uint64(min(place+1, Block)))
	if place < Block {
		d.Delivered++
		deliver(shard, false)
	}
	if b.present == Block {
		d.recover(b, deliver)
	}
	return true
}

func (b *block) open(number uint32, shards, size int) {
	if len(b.shards) != shards {
		b.shards = make([][]byte, shards)
	}
	for i := range b.shards {
		b.shards[i] = b.shards[i][:0]
	}
	b.number, b.present, b.size = number, 0, size
}

func (d *Decoder) recover(b *block, deliver func([]byte, bool)) {
	var missing []int
	for i, shard := range b.shards[:Block] {
		if len(shard) == 0 {
			missing = append(missing, i)
		}
	}
	if len(missing) == 0 || codes[len(b.shards)-Block]().ReconstructData(b.shards) != nil {
		return
	}
	for _, i := range missing {
		d.Delivered++
		deliver(bytes.Clone(b.shards[i]), true)
	}
}
