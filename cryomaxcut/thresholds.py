"""The numbers that can change which states, motions and parts the search reports. docs/methods.md has the method.

A *strength* is a variance between particles over that of one image's noise. A *cost* is what Schwarz's criterion
charges for one more cluster. The *sign* of a difference is the energy of its positive voxels less that of its negative
ones, over their sum: 1 if density comes and goes, and 0 if it only moves.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    """Each with its reason."""

    # ---- Evidence ----
    # Standard errors of a gain in cross-validated likelihood. Chance passes it once in 30,000 tests.
    evidence: float = 4
    # Added for poses that we found. A partly wrong first map gives errors that agree in 3D, which no control shows.
    found_poses: float = 2
    # A rotated control lies anywhere, and a candidate where the noise gains most. Among neighbours that is up to
    # twice as much, in variance or in nats.
    over_decoy: float = 2
    # Particles. Fewer make no class, since z is at most about the root of their number.
    members: int = 20
    # The share of a difference that views, pose, scale, background or a filter may explain. The motion of a large
    # domain is up to half a turn of the whole.
    explained: float = 0.75
    # Of the strongest variance that follows the views. What is fainter beside it is that effect's remainder.
    beside_views: float = 0.25
    # The share of the faint volumes' variance that must remain when each fold meets volumes of the other folds. A
    # belt in 600 particles keeps 0.45, and the errors of images that were masked 0.2.
    on_folds: float = 0.3

    # ---- Learning ----
    # The graph's first eigenvalue over its eighth, from which eigenvectors start volumes, and the same for each
    # further one. Noise reaches 1.1 to 1.3.
    eigenvalues: tuple[float, float] = (1.3, 1.15)
    # Standard deviations of a peak of the variance map. Noise alone often reaches 4.5, and a trial costs a few passes.
    peak_z: float = 5
    # The most turns of one proposer, volumes in one model, and rounds of the search. They bound the time.
    proposals: int = 4
    volumes: int = 20
    rounds: int = 3
    # Two maps are learned apart if the energy of their difference, over their mean energy, passes the first number and
    # their energies differ by the second, since the contrast would absorb that; or if it passes the third. A complex
    # without a third of its mass has 0.4 and 1.35, a wide hinge up to 0.6 and 1.15, and another molecule 1.
    unlike: tuple[float, float, float] = (0.3, 1.25, 0.8)

    # ---- Leftovers ----
    # The inlier probability below which a particle is junk. To lose a good particle is the worse error.
    junk: float = 0.2
    # Nats that a particle must gain at another pose. The best of 20,000 poses gains this much by chance.
    other_pose: float = 10
    # Nats an image that junk gains over a ball at the best of millions of poses: 15 by chance, and 17 if the best
    # images were picked. Where all images are faint, it is the second number's share of the clearest class's gain.
    fitted_junk: tuple[float, float] = (18, 0.25)
    # The structure that a class may leave in its images, over the structure that they share. Lumps of ice can be
    # turned until they resemble each other, but leave 0.35 or more. A second molecule leaves 0.05.
    unshared: float = 0.2
    # A class under this share may be chance among damaged particles. It may leave the second number's share of what
    # it explains in them: a state leaves under 0.25, and broken or misaligned particles 0.4 to 8.
    rare: tuple[float, float] = (0.05, 1 / 3)
    # Of a class's gain, what must remain when the other classes may be turned by a near symmetry. A turned copy keeps
    # up to 0.4, and a state 0.7 or more.
    after_turning: float = 0.5

    # ---- Reading ----
    # The most particles that are read. It bounds time and memory. The classes are then tested on all.
    particles: int = 50_000
    # Standard errors from which a state is refined and tested. A map of its own adds to its gain.
    tentative: float = 3
    # Cosines between two directions' maps of power, from which they are one site, and from which sites touch.
    same_site: float = 0.5
    touching: float = 0.15
    # The deviation of a state, over its distance from the next. It leaves 2% of their density between them.
    narrow: float = 1 / 6
    # There is a minimum between two states if it loses so many nats to fill the gap to this share of the lesser one's
    # even density. An even density loses up to 1.5 by chance, and the shadow of a half turn has that share.
    minimum: tuple[float, float] = (3, 0.8)
    # Signs. A rigid domain that moves has up to 0.15, a belt 0.35, overlapping subunits 0.5 to 0.7, and a part 0.9.
    rigid: float = 0.25
    displacement: float = 0.5
    one_signed: float = 0.85
    # Costs by which a continuum must fit better than states, for a displacement to be a sure motion.
    motion_lead: float = 0.5
    # Of a site's strongest variance, from which a further direction counts. Disorder has more than two.
    further_direction: float = 0.05
    # So many faint sites or directions may be domains. More are disorder: a micelle, or a flexible molecule.
    wobbles: int = 3
    # Beside disorder or other blobs of this share of its size, a faint site needs evidence of two values of its own.
    crowding: float = 0.5
    # The share of the variance of a particle's state that its image must explain, for the state to be told in single
    # particles. Two equal states then have an accuracy of 0.9.
    certain: float = 0.7
    # Of a faint part's variance in all particles, from which one state counts as having that part.
    shared: float = 0.3
    # The strength from which a motion or disorder is reported. A volume of noise reaches 0.15.
    notable: float = 0.25

    # ---- Symmetry and frames ----
    # The energy that breaks an axis's fold, over the energy that has that fold and is not round. An asymmetric map has
    # 0.3 or more at its best axis.
    asymmetry: float = 0.2
    # Standard errors of the latter energy. The best of some thousand axes and folds is chosen.
    symmetry_z: float = 6
    # The share of their gain that the factors must keep at turned poses, for those to be as good. A trimer that bends
    # in one plane keeps a quarter or less.
    at_other_poses: float = 0.5
    # What varies along the other copies of an asymmetric feature, over what the first copy holds, from which the poses
    # do not fix its place. In C3, that is a quarter of the particles at any of their three poses.
    at_other_sites: float = 0.15
    # The shares of the difference between two data sets' maps that a change of frame, and of scale, must explain. A fit
    # to a wide hinge explains up to 0.3 and 0.1, and would misalign the particles that are in the same state.
    misplaced: tuple[float, float] = (0.5, 0.25)

    # ---- Parts ----
    # A part's density over that of the molecule's inside. At users' sizes any ripple is significant, so this is the
    # effect size. It is judged at the most even occupancy in the interval, which gives the least density.
    # A ligand that is smaller than the resolution is blurred to about 0.3.
    density: float = 0.15
    # Standard errors by which two values must fit better or worse than a Gaussian amount, for the fit to decide.
    shape_z: float = 3
    # The correlation from which two parts are fitted together. The others are integrated out as Gaussians.
    dependent: float = 0.1
    # A pattern of two parts is absent if it surely has under this share of what independence would give it.
    absent: float = 0.25


THRESHOLDS = Thresholds()
