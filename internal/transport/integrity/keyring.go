package integrity

import (
	"crypto/hmac"
	"encoding/binary"
	"errors"
	"hash"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/rsvp"
)

// Why a message is not accepted.
var (
	ErrUnsigned = errors.New("no INTEGRITY object")
	ErrWrongKey = errors.New("unknown key or wrong digest")
	ErrReplayed = errors.New("sequence number already used")
	// ErrHandshake is for a message that is part of one, or has begun one.
	ErrHandshake = errors.New("handshake")
)

const (
	// reorderWindow is how many sequence numbers are remembered (§4.2).
	reorderWindow = 64
	// challengeEvery is the least time between challenges to one sender.
	challengeEvery = 400 * time.Millisecond
	maxSenders     = 1 << 14
)

// Keyring signs and checks messages. It is told the time, and is not safe for concurrent use.
type Keyring struct {
	keys     []*key
	senders  map[senderID]*sender
	sequence uint64
	rng      *rand.Rand
	scratch  []byte
}

type key struct {
	*Key
	mac hash.Hash
}

type senderID struct {
	addr netip.Addr
	key  uint64
}

type sender struct {
	seen       []uint64 // rising, from a number that nothing may be older than
	cookie     uint64   // of the challenge that is out, if one is
	challenged time.Time
}

// NewKeyring returns a keyring. Its cookies come from rng, which nobody must be able to predict.
func NewKeyring(file *File, rng *rand.Rand) *Keyring {
	k := &Keyring{senders: map[senderID]*sender{}, rng: rng}
	k.SetKeys(file)
	return k
}

// SetKeys changes the keys, and keeps what is known of the senders. The file may be nil.
func (k *Keyring) SetKeys(file *File) {
	k.keys = nil
	if file == nil {
		return
	}
	for _, name := range slices.Sorted(maps.Keys(file.Keys)) {
		entry := file.Keys[name]
		k.keys = append(k.keys, &key{entry, hmac.New(hashes[entry.Algorithm], entry.Secret.bytes())})
	}
}

// Empty reports whether there are no keys at all.
func (k *Keyring) Empty() bool { return len(k.keys) == 0 }

// Guards reports whether an interface has a key.
func (k *Keyring) Guards(iface string) bool {
	return k.find(iface, func(*key) bool { return true }) != nil
}

func (k *key) isFor(iface string) bool {
	return len(k.Interfaces) == 0 || slices.Contains(k.Interfaces, iface)
}

func (k *Keyring) find(iface string, suits func(*key) bool) *key {
	for _, key := range k.keys {
		if key.isFor(iface) && suits(key) {
			return key
		}
	}
	return nil
}

// digest covers the message with its checksum and digest as zeros (§4.1).
func (k *Keyring) digest(key *key, message []byte) []byte {
	k.scratch = append(k.scratch[:0], message...)
	clear(k.scratch[2:4])
	clear(k.scratch[rsvp.DigestOffset:][:key.mac.Size()])
	key.mac.Reset()
	key.mac.Write(k.scratch)
	return key.mac.Sum(k.scratch[:0])
}

// Append appends the encoded message to b, signed if the interface has a key.
func (k *Keyring) Append(b []byte, now time.Time, iface string, m *rsvp.Message) ([]byte, error) {
	asked, _ := rsvp.Find[rsvp.Challenge](m)
	key := k.find(iface, func(key *key) bool {
		if m.Type == rsvp.IntegrityResponse {
			return uint64(key.ID) == asked.KeyID
		}
		return !key.AcceptOnly
	})
	if key == nil || m.Type == rsvp.IntegrityChallenge {
		return m.AppendBinary(b)
	}
	// By the clock, the numbers go on rising after a restart (§3.2).
	k.sequence = max(k.sequence+1, uint64(now.UnixNano()))
	signed, start := *m, len(b)
	signed.Objects = slices.Concat([]rsvp.Object{rsvp.Integrity{
		Handshake: true, KeyID: uint64(key.ID), Sequence: k.sequence, Digest: make([]byte, key.mac.Size()),
	}}, m.Objects)
	b, err := signed.AppendBinary(b)
	if err != nil {
		return b, err
	}
	message := b[start:]
	copy(message[rsvp.DigestOffset:], k.digest(key, message))
	clear(message[2:4])
	binary.BigEndian.PutUint16(message[2:], iphdr.Checksum(message))
	return b, nil
}

// Check judges a message, given also as the bytes that it was parsed from. With
// ErrHandshake it may return an answer for the sender.
func (k *Keyring) Check(now time.Time, iface string, from netip.Addr, raw []byte, m *rsvp.Message) (answer *rsvp.Message, err error) {
	if !k.Guards(iface) {
		return nil, nil
	}
	challenge, _ := rsvp.Find[rsvp.Challenge](m)
	withID := func(id uint64) *key { return k.find(iface, func(key *key) bool { return uint64(key.ID) == id }) }
	if m.Type == rsvp.IntegrityChallenge && withID(challenge.KeyID) != nil {
		return &rsvp.Message{Type: rsvp.IntegrityResponse, Objects: []rsvp.Object{challenge}}, ErrHandshake
	}
	object, signed := rsvp.Find[rsvp.Integrity](&rsvp.Message{Objects: m.Objects[:min(1, len(m.Objects))]})
	if !signed {
		return nil, ErrUnsigned
	}
	key := withID(object.KeyID)
	if key == nil || len(object.Digest) != key.mac.Size() || !hmac.Equal(object.Digest, k.digest(key, raw[:binary.BigEndian.Uint16(raw[6:])])) {
		return nil, ErrWrongKey
	}
	s := k.sender(senderID{from, object.KeyID})
	switch {
	case m.Type == rsvp.IntegrityResponse:
		if s.cookie != 0 && challenge == (rsvp.Challenge{KeyID: object.KeyID, Cookie: s.cookie}) {
			s.seen, s.cookie = []uint64{object.Sequence}, 0
		}
		return nil, ErrHandshake
	case s.seen != nil:
		return nil, s.admit(object.Sequence)
	case !object.Handshake: // nothing can show that this is fresh (§4.3)
		s.seen = []uint64{object.Sequence}
		return nil, nil
	case now.Sub(s.challenged).Abs() < challengeEvery:
		return nil, ErrHandshake
	}
	s.challenged = now
	if s.cookie == 0 {
		s.cookie = k.rng.Uint64() | 1
	}
	return &rsvp.Message{Type: rsvp.IntegrityChallenge, Objects: []rsvp.Object{rsvp.Challenge{KeyID: object.KeyID, Cookie: s.cookie}}}, ErrHandshake
}

func (k *Keyring) sender(id senderID) *sender {
	if k.senders[id] == nil {
		if len(k.senders) >= maxSenders { // replays from forged addresses, which never finish a handshake
			maps.DeleteFunc(k.senders, func(_ senderID, s *sender) bool { return s.seen == nil })
		}
		if len(k.senders) >= maxSenders {
			return &sender{}
		}
		k.senders[id] = &sender{}
	}
	return k.senders[id]
}

// admit takes each number once, and none older than those remembered.
func (s *sender) admit(sequence uint64) error {
	at, seen := slices.BinarySearchFunc(s.seen, sequence, func(a, b uint64) int { return int(max(min(int64(a-b), 1), -1)) })
	if seen || at == 0 {
		return ErrReplayed
	}
	s.seen = slices.Insert(s.seen, at, sequence)
	if len(s.seen) > reorderWindow {
		s.seen = slices.Delete(s.seen, 0, 1)
	}
	return nil
}
