package supervisor

import (
	"errors"
	"io/fs"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/lock"
	"github.com/holdfast/holdfast/release"
)

// disk is the simulated state directory.
type disk struct {
	claims, instances map[string]file[record.Life]
	summaries         map[string]file[record.Summary]
	launches          map[string]file[record.Launch]
	orders            map[string]file[record.Order]
	bars              map[string]file[record.Bar]
}

type file[T any] struct {
	content          T
	present, damaged bool
	boot             int
}

func newDisk() disk {
	return disk{
		map[string]file[record.Life]{}, map[string]file[record.Life]{}, map[string]file[record.Summary]{},
		map[string]file[record.Launch]{}, map[string]file[record.Order]{}, map[string]file[record.Bar]{},
	}
}

var errDamaged = errors.New("the record is damaged")

func (f file[T]) read() (*T, error) {
	switch {
	case !f.present:
		return nil, nil
	case f.damaged:
		return nil, errDamaged
	}
	return &f.content, nil
}

func damage[T any](w *world, files map[string]file[T], id string) (damaged bool) {
	f := files[id]
	if !f.present || !w.chance(10) {
		return false
	}
	w.log("%s: its %T is damaged", id, f.content)
	f.damaged = true
	files[id] = f
	return true
}

// damageRecords needs w.mu held.
func (w *world) damageRecords(id string) {
	past := w.past(id)
	for _, holding := range []map[string]file[record.Life]{w.disk.claims, w.disk.instances} {
		if damage(w, holding, id) {
			past.lostRecord = w.now()
		}
	}
	// Between namespaces, the promise rests on one of these three.
	if w.containers == nil && damage(w, w.disk.summaries, id) {
		past.lostSummary, past.generation, past.mayResume = w.now(), 0, true
	}
	if damage(w, w.disk.launches, id) {
		past.lostCommand = w.now()
	}
	if damage(w, w.disk.orders, id) {
		past.lostOrder = w.now()
	}
	if damage(w, w.disk.bars, id) {
		past.lostBar = w.now()
	}
}

// simRecords is the records seam of one incarnation.
type simRecords struct{ *incarnation }

// fetch is effect for a read, which may also meet an error of the disk that passes.
func (r simRecords) fetch(name, id string, act func() error) error {
	return r.effect(name, id, func() error {
		if r.w.chance(4) {
			return r.w.fault(&fs.PathError{Op: "read", Path: id, Err: unix.EIO})
		}
		return act()
	})
}

func save[T any](r simRecords, name string, files map[string]file[T], id string, content T) error {
	return r.write(name, id, func() error {
		files[id] = file[T]{content: content, present: true, boot: r.w.boot}
		return nil
	})
}

func (r simRecords) IDs() (ids []string, err error) {
	err = r.fetch("list", "", func() error {
		d := r.w.disk
		ids = slices.AppendSeq(slices.Collect(maps.Keys(d.claims)), maps.Keys(d.instances))
		ids = slices.AppendSeq(slices.AppendSeq(ids, maps.Keys(d.summaries)), maps.Keys(d.orders))
		ids = slices.AppendSeq(ids, maps.Keys(d.bars))
		return nil
	})
	slices.Sort(ids)
	return slices.Compact(ids), err
}

// Load makes of damage what record.Store does.
func (r simRecords) Load(id string) (stored record.Stored, err error) {
	err = r.fetch("load", id, func() error {
		d := r.w.disk
		current := func(f file[record.Life]) *record.Life {
			if f.present && f.boot != r.w.boot {
				stored.EarlierBoot = true
				return nil
			}
			life, err := f.read()
			stored.Damage = errors.Join(stored.Damage, err)
			return life
		}
		stored.Claim, stored.Instance, stored.Claimed = current(d.claims[id]), current(d.instances[id]), d.claims[id].present
		var damage error
		stored.Summary, damage = d.summaries[id].read()
		if damage != nil {
			stored.Summary = &record.Summary{BeenReady: true}
		}
		stored.Order, damage = d.orders[id].read()
		if damage != nil {
			stored.Order = &record.Order{LastCommand: true, Restart: spec.RestartNever}
		}
		stored.Bar = d.bars[id].content
		if d.bars[id].damaged {
			stored.Bar = *record.DamagedBar()
		}
		return nil
	})
	return stored, err
}

func (r simRecords) Forget(id string) error {
	r.mayPanic("forget")
	err := r.write("forget", id, func() error {
		if len(r.w.living(id)) > 0 {
			r.w.violate("%s: pruned while it lives", id)
		}
		delete(r.w.disk.summaries, id)
		delete(r.w.disk.launches, id)
		past := r.w.past(id)
		past.generation, past.mustResume = 0, false
		return nil
	})
	if err == nil {
		r.w.do(func() { r.w.past(id).mayResume = false })
	}
	return err
}

type simClaim struct {
	simRecords
	id, nonce string
}

func (r simRecords) Reserve(id, nonce string) (record.Claim, error) {
	return r.take("reserve", id, nonce, func() error {
		if old := r.w.disk.claims[id]; old.present && old.boot == r.w.boot {
			return lock.ErrClaimed
		}
		if len(r.w.living(id)) == 0 {
			r.unspawned[id] = true
		}
		return nil
	})
}

func (r simRecords) Inherit(id, nonce string) (record.Claim, error) {
	return r.take("inherit", id, nonce, func() error { return nil })
}

func (r simRecords) take(name, id, nonce string, check func() error) (record.Claim, error) {
	err := r.effect(name, id, func() error {
		if r.flocks[id] {
			r.w.violate("%s: one daemon took its lock twice", id)
		}
		err := check()
		r.flocks[id] = err == nil
		return err
	})
	if err != nil {
		return nil, err
	}
	return simClaim{r, id, nonce}, nil
}

func (c simClaim) Update(life record.Life) error {
	c.w.do(func() {
		if !c.dead() {
			c.w.judgeCause(c.id, life.StopCause)
		}
		if !c.dead() && c.w.fleetRemembers(c.id) && !life.Fleet && !c.w.host.claimed[c.id].happened() {
			c.w.host.noteUnclaimedLock(c.id)
		}
	})
	return save(c.simRecords, "update claim", c.w.disk.claims, c.id, life)
}

func (c simClaim) Abandon() { c.w.do(func() { c.flocks[c.id] = false }) }

func (c simClaim) Release(permit release.Permit) error {
	err := c.write("release on "+permit.Observation().String(), c.id, func() error {
		c.w.judgeRelease(c.id, c.nonce, permit)
		delete(c.w.disk.claims, c.id)
		delete(c.unspawned, c.id)
		return nil
	})
	if err == nil {
		c.Abandon()
	}
	return err
}

func (r simRecords) SaveInstance(id string, life record.Life) error {
	return save(r, "save instance", r.w.disk.instances, id, life)
}

func (r simRecords) RemoveInstance(id, nonce string, permit release.Permit) error {
	return r.write("remove instance", id, func() error {
		r.w.judgeRelease(id, nonce, permit)
		delete(r.w.disk.instances, id)
		return nil
	})
}

func (r simRecords) SaveSummary(id string, summary record.Summary) error {
	past := read(r.w, func() *past { return r.w.past(id) })
	r.w.do(func() {
		if !r.dead() && summary.LiveIn == nil {
			r.w.judgeExit(id, summary.Generation, summary.LastExit)
			past.endUnrecorded = true
		}
	})
	r.mayPanic("save summary")
	return r.write("save summary", id, func() error {
		r.w.disk.summaries[id] = file[record.Summary]{content: summary, present: true}
		past.endUnrecorded = false
		return nil
	})
}

func (r simRecords) SyncSummary(id string) error {
	return r.effect("sync summary", id, func() error { return nil })
}

func (r simRecords) Launch(id string) (launch *record.Launch, err error) {
	err = r.fetch("read launch", id, func() (err error) {
		launch, err = r.w.disk.launches[id].read()
		return err
	})
	return launch, err
}

func (r simRecords) SaveLaunch(id string, launch record.Launch) error {
	// These are not stored.
	launch.Declared, launch.Requires, launch.AccessGroup, launch.MaxInstances, launch.MaxStarting = false, nil, "", 0, 0
	return save(r, "save launch", r.w.disk.launches, id, launch)
}

func (r simRecords) SaveOrder(id string, order record.Order) error {
	r.mayPanic("save order")
	return save(r, "save order", r.w.disk.orders, id, order)
}

func (r simRecords) RemoveOrder(id string) error {
	r.mayPanic("remove order")
	return r.write("remove order", id, func() error {
		delete(r.w.disk.orders, id)
		return nil
	})
}

func (r simRecords) SaveBar(id string, bar record.Bar) error {
	r.mayPanic("save bar")
	if bar != (record.Bar{}) {
		return save(r, "save bar", r.w.disk.bars, id, bar)
	}
	return r.write("remove bar", id, func() error {
		delete(r.w.disk.bars, id)
		return nil
	})
}
