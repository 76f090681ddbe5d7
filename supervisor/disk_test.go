package supervisor

import (
	"errors"
	"maps"
	"slices"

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
}

type file[T any] struct {
	content          T
	present, damaged bool
	boot             int
}

func newDisk() disk {
	return disk{
		map[string]file[record.Life]{}, map[string]file[record.Life]{}, map[string]file[record.Summary]{},
		map[string]file[record.Launch]{}, map[string]file[record.Order]{},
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

func damage[T any](w *world, files map[string]file[T], id string) {
	if f := files[id]; f.present && w.chance(10) {
		w.log("%s: its %T is damaged", id, f.content)
		f.damaged = true
		files[id] = f
	}
}

// simRecords is the records seam of one incarnation.
type simRecords struct{ *incarnation }

func save[T any](r simRecords, name string, files map[string]file[T], id string, content T) error {
	return r.effect(name, id, func() error {
		files[id] = file[T]{content: content, present: true, boot: r.w.boot}
		return nil
	})
}

func fetch[T any](r simRecords, name string, files map[string]file[T], id string) (content *T, err error) {
	err = r.effect(name, id, func() (err error) {
		content, err = files[id].read()
		return err
	})
	return content, err
}

func (r simRecords) IDs() (ids []string, err error) {
	err = r.effect("list", "", func() error {
		d := r.w.disk
		ids = slices.AppendSeq(slices.Collect(maps.Keys(d.claims)), maps.Keys(d.instances))
		ids = slices.AppendSeq(slices.AppendSeq(ids, maps.Keys(d.summaries)), maps.Keys(d.orders))
		return nil
	})
	slices.Sort(ids)
	return slices.Compact(ids), err
}

func (r simRecords) Load(id string) (stored record.Stored, err error) {
	err = r.effect("load", id, func() error {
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
		stored.Summary, _ = d.summaries[id].read()
		if stored.Order, _ = d.orders[id].read(); d.orders[id].damaged {
			stored.Order = &record.Order{LastCommand: true, Restart: spec.RestartNever}
		}
		return nil
	})
	return stored, err
}

func (r simRecords) Forget(id string) error {
	return r.effect("forget", id, func() error {
		if len(r.w.living(id)) > 0 {
			r.w.violate("%s: pruned while it lives", id)
		}
		delete(r.w.disk.summaries, id)
		delete(r.w.disk.launches, id)
		delete(r.w.crashed, id)
		return nil
	})
}

type simClaim struct {
	simRecords
	id, nonce string
}

func (r simRecords) Acquire(id, nonce string, life record.Life) (record.Claim, error) {
	return r.take("acquire", id, nonce, func() error {
		if (life.StopCause == causeIdle || life.StopCause == causeEvicted) && r.w.connected(id) {
			r.w.violate("%s: stopped as %s under a client", id, life.StopCause)
		}
		if old := r.w.disk.claims[id]; old.present && old.boot == r.w.boot {
			return lock.ErrClaimed
		}
		r.w.disk.claims[id] = file[record.Life]{content: life, present: true, boot: r.w.boot}
		return nil
	})
}

func (r simRecords) Inherit(id, nonce string) (record.Claim, error) {
	return r.take("inherit", id, nonce, func() error { return nil })
}

func (r simRecords) take(name, id, nonce string, write func() error) (record.Claim, error) {
	err := r.effect(name, id, func() error {
		if r.flocks[id] {
			r.w.violate("%s: one daemon took its lock twice", id)
		}
		err := write()
		r.flocks[id] = err == nil
		return err
	})
	if err != nil {
		return nil, err
	}
	return simClaim{r, id, nonce}, nil
}

func (c simClaim) Update(life record.Life) error {
	return save(c.simRecords, "update claim", c.w.disk.claims, c.id, life)
}

func (c simClaim) Abandon() { c.w.do(func() { c.flocks[c.id] = false }) }

func (c simClaim) Release(permit release.Permit) error {
	return c.effect("release on "+permit.Observation().String(), c.id, func() error {
		c.w.judge(c.id, c.nonce, permit)
		delete(c.w.disk.claims, c.id)
		c.flocks[c.id] = false
		return nil
	})
}

// judge checks that what a permit says was observed is true.
func (w *world) judge(id, nonce string, permit release.Permit) {
	instance := w.disk.instances[id]
	switch living := w.living(id); {
	case !permit.Covers(nonce):
		w.violate("%s: released with no permit", id)
	case permit.Observation() != release.Ready:
		if len(living) > 0 {
			w.violate("%s: released on %v while %v lives", id, permit.Observation(), living[0].Identity)
		}
	case !instance.present || instance.damaged:
		w.violate("%s: released as ready with no instance record", id)
	case !slices.ContainsFunc(w.processes, func(p *process) bool { return p.id == id && p.listened && p.Start >= instance.content.Tree.Root.Start }):
		w.violate("%s: released as ready, but this generation never listened", id)
	}
}

func (r simRecords) SaveInstance(id string, life record.Life) error {
	return save(r, "save instance", r.w.disk.instances, id, life)
}

func (r simRecords) RemoveInstance(id, nonce string, permit release.Permit) error {
	return r.effect("remove instance", id, func() error {
		r.w.judge(id, nonce, permit)
		delete(r.w.disk.instances, id)
		return nil
	})
}

func (r simRecords) SaveSummary(id string, summary record.Summary) error {
	r.w.do(func() {
		generation, crashed := r.w.crashed[id]
		if !r.dead && crashed && generation == summary.Generation && summary.LiveIn == nil && summary.LastExit != nil && exitedZero(*summary.LastExit) {
			r.w.violate("%s: its leader failed, and it is recorded as a success", id)
		}
	})
	return save(r, "save summary", r.w.disk.summaries, id, summary)
}

func (r simRecords) Launch(id string) (*record.Launch, error) {
	return fetch(r, "read launch", r.w.disk.launches, id)
}

func (r simRecords) SaveLaunch(id string, launch record.Launch) error {
	return save(r, "save launch", r.w.disk.launches, id, launch)
}

func (r simRecords) SaveOrder(id string, order record.Order) error {
	return save(r, "save order", r.w.disk.orders, id, order)
}

func (r simRecords) RemoveOrder(id string) error {
	return r.effect("remove order", id, func() error {
		delete(r.w.disk.orders, id)
		return nil
	})
}
